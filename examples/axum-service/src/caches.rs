//! All of the blog's caching: what each of its [queries](crate::queries) reads.

use std::time::Duration;

use cascache::{
    Cache, Error, Key,
    hooks::TracingHooks,
    sql::{PgSource, Reads},
};

use crate::queries::{Article, Cloud, Teaser};

#[derive(Clone)]
pub(crate) struct Caches {
    pub(crate) articles: Cache<Article>,
    pub(crate) pages: Cache<Vec<Teaser>, (i64, u32)>,
    pub(crate) cloud: Cache<Cloud, ()>,
}

impl Caches {
    /// `audit` is the share of hits that are compared with their query.
    pub(crate) async fn open(pool: sqlx::PgPool, audit: f64) -> Result<Self, Error> {
        let article = Reads::new()
            .key("articles", ["slug"])
            .rows("users", ["id"], |article: &Article| [article.author_id])
            .only_columns(["name"])
            .rows("favourites", ["article_id"], |article: &Article| [article.id]);
        let page = Reads::new()
            .key_prefix("articles", ["author_id"])
            .only_columns(["id", "slug", "title"])
            .key_prefix("users", ["id"])
            .only_columns(["name"])
            .rows("favourites", ["article_id"], |page: &Vec<Teaser>| {
                page.iter().map(|teaser| teaser.id).collect::<Vec<_>>()
            });
        let cloud = Reads::new().any_row("articles").only_columns(["tags"]);

        let db = PgSource::open(pool).await?.strict();
        Ok(Self {
            articles: cache("article", &db, article, audit).await?,
            pages: cache("page", &db, page, audit).await?,
            cloud: cache("cloud", &db, cloud, audit).await?,
        })
    }
}

async fn cache<V: Clone + PartialEq + Send + Sync + 'static, K: Key + ?Sized>(
    name: &str,
    db: &PgSource,
    reads: Reads<V>,
    audit: f64,
) -> Result<Cache<V, K>, Error> {
    let builder = Cache::builder(name).reads(db, reads).await?.audit_hits(audit);
    let builder = builder.negative_ttl(Duration::from_secs(60)).hooks(TracingHooks::new());
    Ok(builder.in_memory(10_000)?.keyed())
}
