//! Logins that are fetched for each new connection.

use std::{fmt, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use cascache_core::{BoxError, BoxFuture, Error, ErrorKind};
use futures_util::FutureExt;

use crate::deadline::Deadline;

/// A login, as the callback of [`credentials`](crate::RedisStoreBuilder::credentials) returns it.
#[derive(Clone)]
pub struct Credentials {
    pub(crate) username: Option<String>,
    pub(crate) password: String,
}

impl Credentials {
    /// An ACL user with its password or token.
    pub fn new(username: impl Into<String>, password: impl Into<String>) -> Self {
        Self { username: Some(username.into()), password: password.into() }
    }

    /// A password or token for the user that the URL names, or else for the default user.
    pub fn password(password: impl Into<String>) -> Self {
        Self { username: None, password: password.into() }
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}

type Fetch = dyn Fn() -> BoxFuture<'static, Result<Credentials, BoxError>> + Send + Sync;

/// The user's callback.
#[derive(Clone)]
pub(crate) struct Callback(Arc<Fetch>);

impl Callback {
    pub(crate) fn new<F, E>(fetch: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Credentials, E>> + Send + 'static,
        E: Into<BoxError>,
    {
        Self(Arc::new(move || Box::pin(fetch().map(|result| result.map_err(Into::into)))))
    }

    /// A callback that hangs or panics fails one attempt to connect, like one that returns `Err`.
    pub(crate) async fn ask(&self, timeout: Duration) -> Result<Credentials, Error> {
        let fetch = AssertUnwindSafe(async { self.0().await }).catch_unwind();
        let failure = match Deadline::after(timeout).bound(fetch).await {
            Some(Ok(result)) => {
                return result
                    .map_err(|cause| Error::store("the credentials callback failed", cause));
            }
            Some(Err(_)) => "panicked".to_owned(),
            None => format!("did not return within {timeout:?}"),
        };
        Err(Error::new(ErrorKind::Store, format!("the credentials callback {failure}")))
    }
}
