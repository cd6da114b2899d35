//! One pass for all the reads of a request.

use cascache_core::source::Passes;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::{scope::Scope, waits::Node};

tokio::task_local! {
    static REQUEST: Request;
}

struct Request {
    /// The load inside which it began, if any.
    load: Option<Node>,
    passes: Mutex<PassNumbers>,
}

/// The pass to wait for, by the id of its source.
#[derive(Default)]
pub(super) struct PassNumbers(SmallVec<[(u64, u64); 2]>);

/// Runs `future` so that all its strict reads share one pass for each source. The first read takes
/// it, and the others then need no round trip.
///
/// The reads reflect every transaction that had committed when `future` began. They may miss any
/// later one, **including those that `future` itself commits**, so use it for one request that only
/// reads. It does not reach into a task that `future` spawns, nor does it cover a loader's read of a
/// cache that its own cache does not derive from.
///
/// ```
/// use cascache::{Cache, Error, as_of_now};
///
/// async fn both(names: &Cache<String>) -> Result<[Option<String>; 2], Error> {
///     as_of_now(async { Ok([names.get("1").await?, names.get("2").await?]) }).await
/// }
/// ```
pub async fn as_of_now<F: IntoFuture>(future: F) -> F::Output {
    let request = Request { load: current_load(), passes: Mutex::default() };
    REQUEST.scope(request, future.into_future()).await
}

fn current_load() -> Option<Node> {
    Scope::current().map(|scope| scope.node())
}

impl PassNumbers {
    /// The pass that a call waits for: the request's, or else one that has not begun.
    ///
    /// A load's value is stored and shared, and inherits no fence from the reads that come here. So
    /// a pass from before the load began will not do for them.
    pub(super) fn for_call(&mut self, source: &dyn Passes) -> u64 {
        let shared = REQUEST.try_with(|request| {
            (request.load == current_load()).then(|| request.passes.lock().of(source))
        });
        shared.ok().flatten().unwrap_or_else(|| self.of(source))
    }

    fn of(&mut self, source: &dyn Passes) -> u64 {
        let id = source.source_id();
        self.0.iter().find(|(known, _)| *known == id).map(|(_, pass)| *pass).unwrap_or_else(|| {
            let pass = source.next();
            self.0.push((id, pass));
            pass
        })
    }
}
