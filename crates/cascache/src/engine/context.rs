//! What the current task is inside of: a call of a loader, and a bypass.
//!
//! It is a thread-local that is set around each poll, as tokio's task-locals are. Every hit reads it,
//! and theirs cannot be inlined.

use std::{cell::RefCell, future::poll_fn, mem::swap, pin::pin};

use super::scope::Scope;

thread_local!(static CURRENT: RefCell<Context> = const { RefCell::new(Context::NONE) });

#[derive(Clone)]
pub(super) struct Context {
    pub(super) scope: Option<Scope>,
    pub(super) bypass: Option<Bypass>,
}

/// Which calls go around the cache.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Bypass {
    /// All of them, as the user has asked.
    All,
    /// The loading calls inside an audit. A plain `get` has no loader to ask, so it still hits.
    Audit,
}

impl Context {
    const NONE: Self = Self { scope: None, bypass: None };

    /// Shows the current one to `see`, which must not enter another.
    #[inline]
    pub(super) fn with<R>(see: impl Fn(&Self) -> R) -> R {
        CURRENT.try_with(|current| see(&current.borrow())).unwrap_or_else(|_| see(&Self::NONE))
    }

    /// Whether a hit has nothing to hand up, and is not bypassed.
    #[inline]
    pub(super) fn allows_plain_hit(&self) -> bool {
        self.bypass.is_none() && self.scope.as_ref().is_none_or(|scope| !scope.tracks)
    }

    /// Makes it the current one until the guard is dropped.
    #[inline]
    pub(super) fn enter(&mut self) -> Entered<'_> {
        self.swap_with_current();
        Entered(self)
    }

    #[inline]
    fn swap_with_current(&mut self) {
        _ = CURRENT.try_with(|current| swap(self, &mut current.borrow_mut()));
    }

    /// Runs `future` in the context that `change` makes of the one in which it is first polled.
    pub(super) async fn changed<F: Future>(change: impl FnOnce(&mut Self), future: F) -> F::Output {
        let (mut context, mut future) = (Self::with(Self::clone), pin!(future));
        change(&mut context);
        poll_fn(|cx| {
            let _entered = context.enter();
            future.as_mut().poll(cx)
        })
        .await
    }
}

pub(super) struct Entered<'a>(&'a mut Context);

impl Drop for Entered<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.swap_with_current();
    }
}

impl Scope {
    #[inline]
    pub(super) fn current() -> Option<Self> {
        Context::with(|context| context.scope.clone())
    }
}

impl Bypass {
    #[inline]
    pub(super) fn current() -> Option<Self> {
        Context::with(|context| context.bypass)
    }
}

/// Runs `future` so that the value being loaded inherits nothing from its reads.
///
/// Use it for a read that the value does not depend on, or whose staleness you accept.
///
/// ```
/// use cascache::{Cache, Error, untracked};
///
/// async fn page(cache: &Cache<String>) -> Result<String, Error> {
///     let render = async || {
///         let banner = untracked(cache.get("banner")).await?;
///         Ok::<_, Error>(format!("{}<p>Hello</p>", banner.unwrap_or_default()))
///     };
///     cache.get_or_load("page", render).await
/// }
/// ```
pub async fn untracked<F: IntoFuture>(future: F) -> F::Output {
    let change = |context: &mut Context| context.scope.iter_mut().for_each(|it| it.tracks = false);
    Context::changed(change, future.into_future()).await
}

/// Makes the reads of `future` count as those of the loader that calls this, wherever the future
/// runs. Without it, a value inherits nothing from a task that its loader spawns.
///
/// The loader must wait for the task. Outside a loader it changes nothing.
///
/// ```
/// use cascache::{BoxError, Cache, tracked};
///
/// async fn render(cache: Cache<String>) -> Result<String, BoxError> {
///     let name = tokio::spawn(tracked(async move { cache.get("name").await }));
///     Ok(format!("Hello, {}", name.await??.unwrap_or_default()))
/// }
/// ```
pub fn tracked<F: IntoFuture>(future: F) -> impl Future<Output = F::Output> + use<F> {
    let Context { scope, bypass } = Context::with(Context::clone);
    let change = move |it: &mut Context| *it = Context { scope, bypass: bypass.or(it.bypass) };
    Context::changed(change, future.into_future())
}

/// Runs `future` so that its reads run their loaders, and neither hit, share a load nor store.
///
/// Use it where a loader reads through an open transaction. Such a loader must see the transaction's
/// own writes, and nobody else may see them, since they may never commit.
///
/// It covers every cache. Inside it `get` finds nothing, tickets and versions store nothing, and `put`
/// only invalidates. Invalidations work as always. It reaches a task that `future` spawns only through
/// [`tracked`](crate::tracked).
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), cascache::Error> {
/// use cascache::{Cache, bypass};
///
/// let stock: Cache<u32> = Cache::builder("stock").in_memory(100)?;
/// let read = |row| stock.get_or_load("7", async move || std::io::Result::Ok(row));
/// assert_eq!(read(10).await?, 10);
/// assert_eq!(bypass(read(9)).await?, 9);
/// assert_eq!(stock.get("7").await?, Some(10));
/// # Ok(())
/// # }
/// ```
pub async fn bypass<F: IntoFuture>(future: F) -> F::Output {
    Context::changed(|context| context.bypass = Some(Bypass::All), future.into_future()).await
}

/// Says that the loader is about to be given `keys`, which are its call's keys in their order.
pub(crate) fn note_key_list<K>(keys: &[K]) {
    Scope::current().inspect(|scope| scope.note_key_list(keys));
}

/// Runs the load of `keys[at]` alone, so that the batch's other keys inherit nothing from it.
pub(crate) fn for_key<K, F: Future>(
    keys: &[K],
    at: usize,
    load: F,
) -> impl Future<Output = F::Output> + use<K, F> {
    let mut scope = Scope::current();
    scope.iter_mut().for_each(|scope| scope.narrow_to(keys, at));
    Context::changed(move |context| context.scope = scope, load)
}
