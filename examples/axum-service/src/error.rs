//! The service's own error, which passes through the cache as it is.

use axum::{
    http::StatusCode,
    response::{IntoResponse, Response},
};

pub(crate) enum AppError {
    NotFound,
    Database(sqlx::Error),
    Cache(cascache::Error),
}

impl From<sqlx::Error> for AppError {
    fn from(error: sqlx::Error) -> Self {
        match error {
            sqlx::Error::RowNotFound => Self::NotFound,
            error => Self::Database(error),
        }
    }
}

impl From<cascache::Error> for AppError {
    fn from(error: cascache::Error) -> Self {
        Self::Cache(error)
    }
}

/// The cause goes to the log and not to the client.
impl IntoResponse for AppError {
    fn into_response(self) -> Response {
        match self {
            Self::NotFound => return StatusCode::NOT_FOUND.into_response(),
            Self::Database(error) => tracing::error!(%error, "the database failed"),
            Self::Cache(error) => tracing::error!(%error, "the cache failed"),
        }
        StatusCode::INTERNAL_SERVER_ERROR.into_response()
    }
}
