//! The handlers that write. They are plain sqlx, and know of no cache.

use axum::{
    Json, Router,
    extract::{Path, State},
    http::StatusCode,
    routing::put,
};
use serde::Deserialize;
use sqlx::{PgPool, postgres::PgQueryResult};

use crate::error::{AppError, Reply};

pub(crate) fn router(pool: PgPool) -> Router {
    Router::new()
        .route("/users/{id}", put(save_user))
        .route("/articles/{slug}", put(save_article).delete(delete_article))
        .route("/articles/{slug}/favourites/{user}", put(favour).delete(unfavour))
        .with_state(pool)
}

#[derive(Deserialize)]
struct User {
    name: String,
}

async fn save_user(
    State(pool): State<PgPool>,
    Path(id): Path<i64>,
    Json(user): Json<User>,
) -> Reply<StatusCode> {
    let query = sqlx::query(
        "INSERT INTO users (id, name) VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET name = $2",
    );
    status(query.bind(id).bind(user.name).execute(&pool).await?)
}

#[derive(Deserialize)]
struct Draft {
    author_id: i64,
    title: String,
    #[serde(default)]
    body: String,
    #[serde(default)]
    tags: Vec<String>,
}

async fn save_article(
    State(pool): State<PgPool>,
    Path(slug): Path<String>,
    Json(Draft { author_id, title, body, tags }): Json<Draft>,
) -> Reply<StatusCode> {
    let query = sqlx::query(
        "INSERT INTO articles (slug, author_id, title, body, tags) VALUES ($1, $2, $3, $4, $5)
         ON CONFLICT (slug) DO UPDATE SET author_id = $2, title = $3, body = $4, tags = $5",
    );
    let query = query.bind(slug).bind(author_id).bind(title).bind(body).bind(tags);
    status(query.execute(&pool).await?)
}

async fn delete_article(State(pool): State<PgPool>, Path(slug): Path<String>) -> Reply<StatusCode> {
    status(sqlx::query("DELETE FROM articles WHERE slug = $1").bind(slug).execute(&pool).await?)
}

async fn favour(
    State(pool): State<PgPool>,
    Path((slug, user)): Path<(String, i64)>,
) -> Reply<StatusCode> {
    let query = sqlx::query(
        "INSERT INTO favourites SELECT id, $2 FROM articles WHERE slug = $1
         ON CONFLICT (article_id, user_id) DO UPDATE SET user_id = $2",
    );
    status(query.bind(slug).bind(user).execute(&pool).await?)
}

async fn unfavour(
    State(pool): State<PgPool>,
    Path((slug, user)): Path<(String, i64)>,
) -> Reply<StatusCode> {
    let query = sqlx::query(
        "DELETE FROM favourites USING articles WHERE id = article_id AND slug = $1 AND user_id = $2",
    );
    status(query.bind(slug).bind(user).execute(&pool).await?)
}

fn status(result: PgQueryResult) -> Reply<StatusCode> {
    (result.rows_affected() > 0).then_some(StatusCode::NO_CONTENT).ok_or(AppError::NotFound)
}
