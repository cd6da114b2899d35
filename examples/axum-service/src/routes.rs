//! The handlers, and with them every use of the cache. Those that write do not touch it.
//!
//! Each `try_` call gives two results: the outer one is the cache's, and the inner one the query's.

use axum::{
    Json, Router,
    extract::{Path, Query, State},
    http::StatusCode,
    routing::get,
};
use cascache::Cache;
use serde::Deserialize;

use crate::{
    database::{Database, User},
    error::AppError,
};

const PAGE_LEN: u32 = 100;

#[derive(Clone)]
pub(crate) struct App {
    pub(crate) database: Database,
    pub(crate) users: Cache<User, i64>,
}

pub(crate) fn router(app: App) -> Router {
    Router::new()
        .route("/users", get(list))
        .route("/users/{id}", get(read).put(update).delete(delete))
        .route("/users/{id}/name", get(name))
        .with_state(app)
}

type Reply<T> = Result<T, AppError>;

/// A missing row is `None` here, so "not found" is cached too.
async fn read(State(app): State<App>, Path(id): Path<i64>) -> Reply<Json<User>> {
    let user = app.users.try_get_or_load_optional(&id, || app.database.find_user(id)).await??;
    user.map(Json).ok_or(AppError::NotFound)
}

/// A missing row is the query's error here. Each request gets its own, and none is cached.
async fn name(State(app): State<App>, Path(id): Path<i64>) -> Reply<Json<String>> {
    let user = app.users.try_get_or_load(&id, || app.database.user(id)).await??;
    Ok(Json(user.name))
}

#[derive(Deserialize)]
struct Update {
    name: String,
}

async fn update(
    State(app): State<App>,
    Path(id): Path<i64>,
    Json(Update { name }): Json<Update>,
) -> Reply<StatusCode> {
    app.database.save(&User { id, name }).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn delete(State(app): State<App>, Path(id): Path<i64>) -> Reply<StatusCode> {
    app.database.delete(id).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
struct Page {
    after: Option<i64>,
}

/// The database says who is on the page and the cache supplies the users, so no list is cached
/// that a write would change. Those that are not cached come from one query.
async fn list(State(app): State<App>, Query(page): Query<Page>) -> Reply<Json<Vec<User>>> {
    let ids = app.database.ids(page.after.unwrap_or(i64::MIN), PAGE_LEN).await?;
    let load = |missing| app.database.users(missing);
    let mut found = app.users.try_get_many_or_load(&ids, load).await??;
    Ok(Json(ids.iter().filter_map(|id| found.remove(id)).collect()))
}
