//! A cache's calls as metrics.

use std::{io, sync::Arc};

use cascache::{Cache, codec::Json, hooks::MetricsHooks};
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use parking_lot::Mutex;

use crate::{Backend, read};

/// The series of each measurement, in order.
#[derive(Default)]
struct Journal(Arc<Mutex<Vec<String>>>);

struct Series(String, Arc<Mutex<Vec<String>>>);

impl Journal {
    fn series(&self, key: &Key) -> Arc<Series> {
        let labels = key.labels().map(|label| format!(" {}={}", label.key(), label.value()));
        Arc::new(Series(key.name().to_owned() + &labels.collect::<String>(), self.0.clone()))
    }
}

impl metrics::CounterFn for Series {
    fn increment(&self, by: u64) {
        self.1.lock().extend((0..by).map(|_| self.0.clone()));
    }

    fn absolute(&self, _: u64) {}
}

impl metrics::HistogramFn for Series {
    fn record(&self, _: f64) {
        self.1.lock().push(self.0.clone());
    }
}

impl Recorder for Journal {
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(self.series(key))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        panic!("{key} is a gauge");
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::from_arc(self.series(key))
    }
}

#[tokio::test]
async fn each_step_is_counted_once_and_no_label_holds_the_key() {
    let journal = Journal::default();
    let _recording = metrics::set_default_local_recorder(&journal);
    let users = Cache::builder("user").hooks(MetricsHooks::new());
    let users = users.build(Backend::default().store(), Json).unwrap();

    read(&users, "ada", 1).await;
    read(&users, "ada", 1).await;
    users.invalidate("ada").await.unwrap();
    users.get_or_load("ada", || async { Err(io::Error::other("down")) }).await.unwrap_err();

    let expected = [
        "cascache_misses_total namespace=user",
        "cascache_loads_total namespace=user reason=miss outcome=ok",
        "cascache_load_duration_seconds namespace=user reason=miss outcome=ok",
        "cascache_writes_total namespace=user outcome=stored",
        "cascache_load_callers namespace=user",
        "cascache_hits_total namespace=user freshness=fresh tier=store",
        "cascache_invalidations_total namespace=user scope=key outcome=ok",
        "cascache_invalidate_duration_seconds namespace=user scope=key",
        "cascache_misses_total namespace=user",
        "cascache_loads_total namespace=user reason=miss outcome=error",
        "cascache_load_duration_seconds namespace=user reason=miss outcome=error",
        "cascache_load_callers namespace=user",
    ];
    assert_eq!(*journal.0.lock(), expected);
}
