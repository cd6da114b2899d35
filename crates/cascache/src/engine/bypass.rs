//! Whether the current task's reads go straight to their loaders.

/// Which calls go around the cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Bypass {
    /// All of them, as the user has asked.
    All,
    /// The loading calls inside an audit. A plain `get` has no loader to ask, so it still hits.
    Audit,
}

tokio::task_local! {
    static BYPASS: Option<Bypass>;
}

impl Bypass {
    #[inline]
    pub(super) fn current() -> Option<Self> {
        BYPASS.try_with(|bypass| *bypass).ok().flatten()
    }

    /// Runs `future` under `bypass`. With `None` it stays under any that surrounds it.
    pub(super) async fn within<F: Future>(bypass: Option<Self>, future: F) -> F::Output {
        BYPASS.scope(bypass.or_else(Self::current), future).await
    }
}
