//! What the current task is inside of: a call of a loader, and a bypass.
//!
//! It is a thread-local that is set around each poll and drop, as tokio's task-locals are. Every hit
//! reads it, and theirs cannot be inlined.

use std::{
    cell::RefCell,
    mem::{ManuallyDrop, swap},
    pin::Pin,
    task::{self, Poll},
};

use super::scope::Scope;

thread_local! {
    /// It is empty between polls, so it needs no destructor and works while its thread ends.
    static CURRENT: RefCell<ManuallyDrop<Context>> =
        const { RefCell::new(ManuallyDrop::new(Context { scope: None, bypass: None })) };
}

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
    /// Shows the current one to `see`, which must not enter another.
    #[inline]
    pub(super) fn with<R>(see: impl FnOnce(&Self) -> R) -> R {
        CURRENT.with_borrow(|current| see(current))
    }

    /// Whether a hit has nothing to hand up, and is not bypassed.
    #[inline]
    pub(super) fn allows_plain_hit(&self) -> bool {
        self.bypass.is_none() && self.scope.as_ref().is_none_or(|scope| !scope.tracks)
    }

    /// Runs `future` in it. With no bypass of its own, it stays under any that surrounds it.
    pub(super) fn around<F>(self, future: F) -> Within<F> {
        Within { context: self, future: Some(future) }
    }

    #[inline]
    fn run<R>(&mut self, work: impl FnOnce() -> R) -> R {
        struct Restore<'a>(&'a mut Context);
        impl Drop for Restore<'_> {
            #[inline]
            fn drop(&mut self) {
                CURRENT.with_borrow_mut(|current| swap(self.0, current));
            }
        }
        self.bypass = self.bypass.or(Bypass::current());
        CURRENT.with_borrow_mut(|current| swap(self, current));
        let _restore = Restore(self);
        work()
    }
}

pin_project_lite::pin_project! {
    pub(crate) struct Within<F> {
        context: Context,
        #[pin]
        future: Option<F>,
    }

    impl<F> PinnedDrop for Within<F> {
        fn drop(this: Pin<&mut Self>) {
            let mut this = this.project();
            this.context.run(|| this.future.set(None));
        }
    }
}

impl<F: Future> Future for Within<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut task::Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        this.context.run(|| this.future.as_pin_mut().map_or(Poll::Pending, |it| it.poll(cx)))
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
    let mut scope = Scope::current();
    scope.iter_mut().for_each(|scope| scope.tracks = false);
    Context { scope, bypass: None }.around(future.into_future()).await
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
    Context { scope: Scope::current(), bypass: Bypass::current() }.around(future.into_future())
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
    Context { scope: Scope::current(), bypass: Some(Bypass::All) }
        .around(future.into_future())
        .await
}

/// Says that the loader is about to be given `keys`, which are its call's keys in their order.
pub(crate) fn note_key_list<K>(keys: &[K]) {
    Scope::current().inspect(|scope| scope.note_key_list(keys));
}

/// Runs the load of `keys[at]` alone, so that the batch's other keys inherit nothing from it.
pub(crate) fn for_key<K, F>(keys: &[K], at: usize, load: F) -> Within<F> {
    let mut scope = Scope::current();
    scope.iter_mut().for_each(|scope| scope.narrow_to(keys, at));
    Context { scope, bypass: None }.around(load)
}
