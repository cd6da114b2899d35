//! The one error type.

use std::{borrow::Cow, error::Error as StdError, fmt, sync::Arc};

/// Any error that can cross threads.
pub type BoxError = Box<dyn StdError + Send + Sync>;

/// What went wrong, for callers that branch on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// An option, URL or server setting is unusable.
    Config,
    /// A key, tag, TTL or batch is empty, duplicated or past a limit.
    InvalidInput,
    /// A value is too large to cache.
    TooLarge,
    /// A value could not be encoded or decoded.
    Codec,
    /// The store failed, refused or timed out. A write may or may not have been applied.
    Store,
    /// The loader failed. Its error is the source.
    Load,
    /// The loader ran past `load_timeout`.
    LoadTimeout,
    /// A loader asked for a key whose load is waiting for it.
    Cycle,
    /// The write passed to `invalidate_after` failed. Its error is the source.
    Write,
    /// The cache has been closed.
    Closed,
}

impl ErrorKind {
    /// A stable `snake_case` name, for logs and metric labels.
    pub fn name(self) -> &'static str {
        match self {
            Self::Config => "config",
            Self::InvalidInput => "invalid_input",
            Self::TooLarge => "too_large",
            Self::Codec => "codec",
            Self::Store => "store",
            Self::Load => "load",
            Self::LoadTimeout => "load_timeout",
            Self::Cycle => "cycle",
            Self::Write => "write",
            Self::Closed => "closed",
        }
    }
}

/// An error from a cache or a backend. Cloning is cheap, so one failure can reach many waiters.
///
/// It prints its message followed by its source, so `{}` alone tells the cause. Before you hand it
/// to something that lists the sources itself, call [`for_report`](Self::for_report). Messages
/// never quote a key or a password.
#[derive(Clone)]
pub struct Error(Arc<Inner>);

struct Inner {
    kind: ErrorKind,
    message: Cow<'static, str>,
    cause: Cause,
}

enum Cause {
    None,
    /// It is printed after the message.
    Printed(BoxError),
    /// The source of this error, which is not printed.
    SourceOf(Error),
}

impl Error {
    /// An error with no underlying cause.
    pub fn new(kind: ErrorKind, message: impl Into<Cow<'static, str>>) -> Self {
        Self(Arc::new(Inner { kind, message: message.into(), cause: Cause::None }))
    }

    /// An error that keeps its cause.
    pub fn with_source(
        kind: ErrorKind,
        message: impl Into<Cow<'static, str>>,
        source: impl Into<BoxError>,
    ) -> Self {
        Self(Arc::new(Inner {
            kind,
            message: message.into(),
            cause: Cause::Printed(source.into()),
        }))
    }

    /// An [`ErrorKind::Config`] error. The message should name the cure.
    pub fn config(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(ErrorKind::Config, message)
    }

    /// An [`ErrorKind::InvalidInput`] error. The message should name the limit.
    pub fn invalid_input(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(ErrorKind::InvalidInput, message)
    }

    /// An [`ErrorKind::Store`] error caused by `source`.
    pub fn store(message: impl Into<Cow<'static, str>>, source: impl Into<BoxError>) -> Self {
        Self::with_source(ErrorKind::Store, message, source)
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The message without its source, which may be a loader's own text.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The first cause of type `E`, however deep: a loader's own error, for instance.
    pub fn downcast_ref<E: StdError + 'static>(&self) -> Option<&E> {
        std::iter::successors(self.source(), |&cause| cause.source())
            .find_map(|cause| cause.downcast_ref())
    }

    /// The same error, but one that prints only its message, as do the `Error`s directly under it.
    ///
    /// `anyhow`, `eyre` and the like print each [`source`](StdError::source) after the error, and so
    /// name the cause twice. After `.map_err(Error::for_report)?` they name it once.
    #[must_use]
    pub fn for_report(self) -> Self {
        let Cause::Printed(source) = &self.0.cause else { return self };
        let (kind, message) = (self.0.kind, self.0.message.clone());
        let holder = match source.downcast_ref::<Self>() {
            Some(inner) => Self::with_source(kind, "", inner.clone().for_report()),
            None => self,
        };
        Self(Arc::new(Inner { kind, message, cause: Cause::SourceOf(holder) }))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0.cause {
            Cause::Printed(source) => write!(f, "{}: {source}", self.0.message),
            Cause::None | Cause::SourceOf(_) => f.write_str(&self.0.message),
        }
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Error")
            .field("kind", &self.0.kind)
            .field("message", &self.0.message)
            .field("source", &self.source())
            .finish()
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        match &self.0.cause {
            Cause::None => None,
            Cause::Printed(source) => Some(&**source),
            Cause::SourceOf(holder) => holder.source(),
        }
    }
}
