//! Events as `tracing` records, and activities as spans.

mod record;
mod sampler;
mod text;

use std::{sync::Arc, time::Instant};

use cascache_core::{Activity, ActivityKind, Hooks, Span, event::Event};
use tracing::{Level, field, level_filters::LevelFilter};

use self::{record::Record, sampler::Sampler, text::Keys};

const TARGET: &str = "cascache";
const DEFAULT_PER_SECOND: u32 = 20;

/// Logs events through [`tracing`] under the target `cascache`, and opens the `INFO` spans
/// `cascache.load` and `cascache.invalidate`.
///
/// By default keys are hashed, the causes of errors are left out, and noisy events are sampled.
#[derive(Clone, Debug)]
pub struct TracingHooks {
    keys: Keys,
    error_causes: bool,
    sampler: Option<Arc<Sampler>>,
}

impl TracingHooks {
    /// The hook with its defaults.
    pub fn new() -> Self {
        Self { keys: Keys::hashed(&[]), error_causes: false, sampler: None }
            .sample(DEFAULT_PER_SECOND)
    }

    /// Logs keys and tags as text, escaped, and cut after 256 characters.
    #[must_use]
    pub fn plain_keys(self) -> Self {
        Self { keys: Keys::Plain, ..self }
    }

    /// Hashes keys and tags with `secret`. Without one, a reader of the log can test guesses,
    /// which reveals keys such as numbers and email addresses. Replicas that share the secret
    /// log the same hashes.
    #[must_use]
    pub fn hash_keys_with(self, secret: &[u8]) -> Self {
        Self { keys: Keys::hashed(secret), ..self }
    }

    /// Also logs the text of each error's cause, escaped, and cut after 1,024 characters. That
    /// text comes from loaders, guards and servers, and may hold keys, values or secrets.
    #[must_use]
    pub fn error_causes(self) -> Self {
        Self { error_causes: true, ..self }
    }

    /// Logs at most `per_second` records a second of each noisy event at each level. The default
    /// is 20. The next such record counts those left out in its `skipped` field.
    ///
    /// Failed invalidations, warnings, and changes of the backlog or a lease are always logged.
    #[must_use]
    pub fn sample(self, per_second: u32) -> Self {
        Self { sampler: Some(Arc::new(Sampler::new(per_second))), ..self }
    }

    /// Logs every event.
    #[must_use]
    pub fn unsampled(self) -> Self {
        Self { sampler: None, ..self }
    }

    /// What this hook logs in place of `key`, for searching a log.
    pub fn logged_key(&self, key: &str) -> String {
        self.keys.show(key)
    }

    fn log(&self, event: &Event<'_>, record: &Record<'_>, skipped: u64) {
        let cause = record.error.and_then(|error| text::cause(error, self.error_causes));
        // A callsite's level is a constant, so each level needs its own.
        macro_rules! log_at {
            ($level:expr) => {
                tracing::event!(
                    target: TARGET,
                    $level,
                    event = event.kind.name(),
                    namespace = text::escape(event.namespace),
                    key = event.key.map(|key| self.keys.show(key)),
                    keys = record.keys,
                    aged = record.aged,
                    near = record.near,
                    reason = record.reason,
                    scope = record.scope,
                    operation = record.operation,
                    duration_ms = record.duration.map(|duration| duration.as_micros() as f64 / 1e3),
                    member = record.member.map(field::display),
                    holders = record.holders,
                    lapsed = record.lapsed.map(field::debug),
                    error.kind = record.error.map(|error| error.kind().name()),
                    error.message = record.error.map(|error| text::escape(error.message())),
                    error.cause = cause,
                    skipped = (skipped > 0).then_some(skipped),
                    "{}",
                    record.message,
                )
            };
        }
        match record.level {
            Level::TRACE => log_at!(Level::TRACE),
            Level::DEBUG => log_at!(Level::DEBUG),
            Level::INFO => log_at!(Level::INFO),
            Level::WARN => log_at!(Level::WARN),
            Level::ERROR => log_at!(Level::ERROR),
        }
    }
}

impl Default for TracingHooks {
    fn default() -> Self {
        Self::new()
    }
}

impl Hooks for TracingHooks {
    fn on_event(&self, event: &Event<'_>) {
        let record = Record::of(event.kind);
        if record.level > LevelFilter::current() {
            return;
        }
        let skipped = match &self.sampler {
            Some(sampler) if record.noisy => {
                sampler.admit(event.kind.name(), record.level, Instant::now())
            }
            _ => Some(0),
        };
        if let Some(skipped) = skipped {
            self.log(event, &record, skipped);
        }
    }

    fn span(&self, activity: &Activity<'_>) -> Option<Box<dyn Span>> {
        macro_rules! open {
            ($name:literal, $field:ident) => {
                tracing::info_span!(
                    target: TARGET,
                    $name,
                    namespace = text::escape(activity.namespace),
                    key = activity.key.map(|key| self.keys.show(key)),
                    keys = activity.keys,
                    $field = $field.name(),
                )
            };
        }
        let span = match activity.kind {
            ActivityKind::Load(reason) => open!("cascache.load", reason),
            ActivityKind::Invalidate(scope) => open!("cascache.invalidate", scope),
            _ => return None,
        };
        if span.is_disabled() { None } else { Some(Box::new(Traced(span))) }
    }
}

struct Traced(tracing::Span);

impl Span for Traced {
    fn enter(&self) {
        self.0.with_subscriber(|(id, subscriber)| subscriber.enter(id));
    }

    fn exit(&self) {
        self.0.with_subscriber(|(id, subscriber)| subscriber.exit(id));
    }
}
