//! What the blog reads. These are plain queries, written as they would be with no cache.

use std::collections::BTreeMap;

use serde::Serialize;
use sqlx::{PgPool, Result, Row, postgres::PgRow};

const PAGE_LEN: i64 = 3;

#[derive(Clone, PartialEq, Serialize)]
pub(crate) struct Article {
    pub(crate) id: i64,
    title: String,
    body: String,
    tags: Vec<String>,
    pub(crate) author_id: i64,
    author: String,
    favourites: i64,
}

#[derive(Clone, PartialEq, Serialize)]
pub(crate) struct Teaser {
    pub(crate) id: i64,
    slug: String,
    title: String,
    author: String,
    favourites: i64,
}

/// How many articles have each tag.
pub(crate) type Cloud = BTreeMap<String, i64>;

pub(crate) async fn article(pool: &PgPool, slug: &str) -> Result<Option<Article>> {
    let query = sqlx::query(
        "SELECT a.id, title, body, tags, author_id, name,
             (SELECT count(*) FROM favourites WHERE article_id = a.id) AS favourites
         FROM articles a JOIN users ON users.id = author_id WHERE slug = $1",
    );
    let article = |row: PgRow| {
        Ok(Article {
            id: row.try_get("id")?,
            title: row.try_get("title")?,
            body: row.try_get("body")?,
            tags: row.try_get("tags")?,
            author_id: row.try_get("author_id")?,
            author: row.try_get("name")?,
            favourites: row.try_get("favourites")?,
        })
    };
    query.bind(slug).try_map(article).fetch_optional(pool).await
}

/// One page of an author's articles, newest first.
pub(crate) async fn page(pool: &PgPool, author: i64, page: u32) -> Result<Vec<Teaser>> {
    let query = sqlx::query_as(
        "SELECT a.id, slug, title, name, (SELECT count(*) FROM favourites WHERE article_id = a.id)
         FROM articles a JOIN users ON users.id = author_id WHERE author_id = $1
         ORDER BY a.id DESC LIMIT $2 OFFSET $2 * $3",
    );
    let rows = query.bind(author).bind(PAGE_LEN).bind(i64::from(page)).fetch_all(pool).await?;
    let teaser =
        |(id, slug, title, author, favourites)| Teaser { id, slug, title, author, favourites };
    Ok(rows.into_iter().map(teaser).collect())
}

pub(crate) async fn cloud(pool: &PgPool) -> Result<Cloud> {
    let query = sqlx::query_as("SELECT tag, count(*) FROM articles, unnest(tags) tag GROUP BY tag");
    Ok(query.fetch_all(pool).await?.into_iter().collect())
}
