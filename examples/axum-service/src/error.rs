//! The service's own error, which passes through the cache as it is.

use axum::{
    http::StatusCode,
    response::{IntoResponse, Response},
};

pub(crate) type Reply<T> = Result<T, AppError>;

pub(crate) enum AppError {
    NotFound,
    BadRequest,
    Database(sqlx::Error),
    Cache(cascache::Error),
}

impl From<sqlx::Error> for AppError {
    fn from(error: sqlx::Error) -> Self {
        let code = error.as_database_error().and_then(|error| error.code());
        match code.as_deref() {
            Some("23503") => Self::NotFound,   // a foreign key names no row
            Some("22021") => Self::BadRequest, // a text holds NUL
            _ => Self::Database(error),
        }
    }
}

impl From<cascache::Error> for AppError {
    fn from(error: cascache::Error) -> Self {
        match error.kind() {
            cascache::ErrorKind::InvalidInput => Self::BadRequest,
            _ => Self::Cache(error),
        }
    }
}

/// The cause goes to the log and not to the client.
impl IntoResponse for AppError {
    fn into_response(self) -> Response {
        match self {
            Self::NotFound => return StatusCode::NOT_FOUND.into_response(),
            Self::BadRequest => return StatusCode::BAD_REQUEST.into_response(),
            Self::Database(error) => tracing::error!(%error, "the database failed"),
            Self::Cache(error) => tracing::error!(%error, "the cache failed"),
        }
        StatusCode::INTERNAL_SERVER_ERROR.into_response()
    }
}
