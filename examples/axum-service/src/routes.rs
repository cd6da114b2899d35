//! The handlers, and with them every use of the cache.
//!
//! Keys are made from parsed ids, so `/users/7` and `/users/007` are one entry.

use axum::{
    Json, Router,
    extract::{Path, Query, State},
    http::StatusCode,
    routing::get,
};
use cascache::Cache;
use serde::Deserialize;

use crate::database::{Database, User};

const PAGE_LEN: u32 = 100;

#[derive(Clone)]
pub(crate) struct App {
    pub(crate) database: Database,
    pub(crate) users: Cache<User>,
}

pub(crate) fn router(app: App) -> Router {
    Router::new()
        .route("/users", get(list))
        .route("/users/{id}", get(read).put(update).delete(delete))
        .with_state(app)
}

type Reply<T> = Result<T, StatusCode>;

async fn read(State(app): State<App>, Path(id): Path<i64>) -> Reply<Json<User>> {
    let user = app.users.get_or_load_optional(&id.to_string(), || app.database.user(id)).await;
    user.map_err(internal)?.map(Json).ok_or(StatusCode::NOT_FOUND)
}

#[derive(Deserialize)]
struct Update {
    name: String,
}

/// axum drops a handler when its client hangs up. `invalidate_after` still finishes the write and
/// then invalidates, where two separate calls could stop in between.
async fn update(
    State(App { database, users }): State<App>,
    Path(id): Path<i64>,
    Json(Update { name }): Json<Update>,
) -> Reply<StatusCode> {
    let write = async move { database.save(&User { id, name }).await };
    users.invalidate_after(&[id.to_string()], write).await.map_err(internal)?;
    Ok(StatusCode::NO_CONTENT)
}

async fn delete(State(app): State<App>, Path(id): Path<i64>) -> Reply<StatusCode> {
    let write = async move { app.database.delete(id).await };
    app.users.invalidate_after(&[id.to_string()], write).await.map_err(internal)?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
struct Page {
    after: Option<i64>,
}

/// The database says who is on the page and the cache supplies the users, so a write has no list
/// to invalidate. Those that are not cached come from one query.
async fn list(State(app): State<App>, Query(page): Query<Page>) -> Reply<Json<Vec<User>>> {
    let ids = app.database.ids(page.after.unwrap_or(i64::MIN), PAGE_LEN).await.map_err(internal)?;
    let keys: Vec<String> = ids.iter().map(i64::to_string).collect();
    let load = |missing: Vec<String>| load_many(&app.database, missing);
    let mut found = app.users.get_many_or_load(&keys, load).await.map_err(internal)?;
    Ok(Json(keys.iter().filter_map(|key| found.remove(key)).collect()))
}

async fn load_many(database: &Database, keys: Vec<String>) -> anyhow::Result<Vec<(String, User)>> {
    let ids = keys.iter().map(|key| key.parse()).collect::<Result<Vec<i64>, _>>()?;
    let users = database.users(&ids).await?;
    Ok(users.into_iter().map(|user| (user.id.to_string(), user)).collect())
}

/// The cause goes to the log and not to the client.
fn internal(error: impl std::fmt::Display) -> StatusCode {
    tracing::error!(%error, "request failed");
    StatusCode::INTERNAL_SERVER_ERROR
}
