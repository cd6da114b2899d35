//! The handlers that read. Each wraps its query in one call of a cache.
//!
//! A `try_` call gives two results: the outer one is the cache's, and the inner one the query's.

use axum::{
    Json, Router,
    extract::{Path, Query, State},
    routing::get,
};
use serde::Deserialize;
use serde_json::{Value, json};
use sqlx::PgPool;

use crate::{
    caches::Caches,
    error::{AppError, Reply},
    queries::{self, Article, Cloud, Teaser},
};

type App = State<(PgPool, Caches)>;

pub(crate) fn router(pool: PgPool, caches: Caches) -> Router {
    Router::new()
        .route("/articles/{slug}", get(article))
        .route("/users/{id}/articles", get(page))
        .route("/tags", get(cloud))
        .route("/stats", get(stats))
        .with_state((pool, caches))
}

/// A missing article is `None` here, so "not found" is cached too.
async fn article(State((pool, caches)): App, Path(slug): Path<String>) -> Reply<Json<Article>> {
    let load = || queries::article(&pool, &slug);
    let article = caches.articles.try_get_or_load_optional(&slug, load).await??;
    article.map(Json).ok_or(AppError::NotFound)
}

#[derive(Deserialize)]
struct Paging {
    #[serde(default)]
    page: u32,
}

async fn page(
    State((pool, caches)): App,
    Path(author): Path<i64>,
    Query(Paging { page }): Query<Paging>,
) -> Reply<Json<Vec<Teaser>>> {
    let load = || queries::page(&pool, author, page);
    Ok(Json(caches.pages.try_get_or_load(&(author, page), load).await??))
}

async fn cloud(State((pool, caches)): App) -> Reply<Json<Cloud>> {
    Ok(Json(caches.cloud.try_get_or_load(&(), || queries::cloud(&pool)).await??))
}

async fn stats(State((_, caches)): App) -> Json<Value> {
    let all = [caches.articles.stats(), caches.pages.stats(), caches.cloud.stats()];
    let [articles, pages, cloud] = all.map(|it| {
        json!({
            "hits": it.hits,
            "misses": it.misses,
            "audits": it.audits,
            "pending_audits": it.pending_audits,
            "audit_failures": it.audit_failures,
        })
    });
    Json(json!({ "articles": articles, "pages": pages, "cloud": cloud }))
}
