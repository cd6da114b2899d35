//! Held errors of loaders that read the cache.

use cascache::Cache;

use crate::{
    fixtures::{Db, Down, SECOND, unused},
    world::{Topology, world, worlds},
};

/// A page that cannot be rendered from the first version of its row.
async fn page(cache: &Cache<String>, db: &Db) -> Option<String> {
    let render = async || db.read(cache, "a").await.filter(|row| row != "v1").ok_or(Down);
    cache.get_or_load("page", render).await.ok()
}

#[tokio::test(start_paused = true)]
async fn a_held_error_ends_with_the_row_that_caused_it() {
    for world in worlds(|it| it.hold_errors(60 * SECOND, |_| true)) {
        let ((here, there), db) = (world.pair(), Db::with(&["a"]));
        assert_eq!(page(here, &db).await, None);
        let held = here.get_or_load("page", unused).await.unwrap_err();
        assert_eq!(held.downcast_ref(), Some(&Down));

        db.set("a", "v2");
        there.invalidate("a").await.unwrap();
        assert_eq!(page(here, &db).await.as_deref(), Some("v2"));
    }
}

#[tokio::test(start_paused = true)]
async fn an_error_that_came_of_a_row_without_a_fence_is_not_held() {
    let world = world(Topology::SharedStore, |it| it.hold_errors(60 * SECOND, |_| true));
    let ((here, there), db) = (world.pair(), Db::with(&["a"]));
    world.cut_off();
    assert_eq!(page(here, &db).await, None);

    db.set("a", "v2");
    there.invalidate("a").await.unwrap();
    assert_eq!(page(here, &db).await.as_deref(), Some("v2"));
}
