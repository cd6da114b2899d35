//! Single requests, as the README makes them.

use serde_json::{Value, json};

use crate::replica::Replica;

#[test]
fn it_starts_with_no_database_and_answers_as_the_readme_says() {
    let blog = Replica::with(&[]);
    let draft = json!({ "author_id": 1, "title": "Hello", "tags": ["rust"] });
    assert_eq!((blog.get("/articles/hello").0, blog.get("/articles/hello").0), (404, 404));
    assert_eq!(blog.send("PUT /articles/hello", &draft).0, 404, "there is no such author");
    assert_eq!(blog.send("PUT /users/1", &json!({ "name": "Ada" })).0, 204);
    assert_eq!(blog.send("PUT /articles/hello", &draft).0, 204);
    assert_eq!(blog.send("PUT /articles/hello/favourites/1", &Value::Null).0, 204);
    for _ in 0..2 {
        let (_, article) = blog.get("/articles/hello");
        assert_eq!((&article["author"], &article["favourites"]), (&json!("Ada"), &json!(1)));
    }
    assert_eq!((blog.count("articles", "hits"), blog.count("articles", "misses")), (2, 2));

    blog.send("PUT /users/1", &json!({ "name": "Grace" }));
    assert_eq!(blog.get("/articles/hello").1["author"], "Grace");
    assert_eq!(blog.get("/users/1/articles").1[0]["author"], "Grace");
    assert_eq!(blog.get("/users/1/articles?page=1"), (200, json!([])));
    assert_eq!(blog.get("/tags"), (200, json!({ "rust": 1 })));

    assert_eq!(blog.get("/users/ada/articles").0, 400);
    assert_eq!(blog.get("/articles/%00").0, 400);
    assert_eq!(blog.get(&format!("/articles/{}", "x".repeat(40_000))).0, 400);
    assert_eq!(blog.send("PUT /users/1", &json!({})).0, 422);
}
