use std::time::Duration;

use cascache_core::{Bytes, Error, Item, Provider};
use cascache_testkit::MemoryProvider;
use parking_lot::Mutex;

super::caught! { provider:
    FoldsCase => odd_keys_are_plain_text: "left == right",
    TruncatesKeys => long_keys_stay_apart: "left == right",
    TakesEmptyForMissing => binary_and_empty_values_come_back_unchanged: "value 0 changed",
    KeepsTheOldValue => an_oversized_value_never_leaves_the_old_one: "a declined set left 3 bytes",
    ReadsLongTtlsAsDates => long_ttls_keep_the_value: "with a TTL of 2592001s",
    ExpiresEarly => a_value_lasts_its_ttl_and_then_ends: "was given 1s",
    TakesZeroForEver => tiny_ttls_are_accepted_and_end: "is still there",
    IgnoresDeletes => a_deleted_key_holds_nothing: "outlived its delete",
    KeepsUnreadReplies => a_cancelled_call_never_answers_the_next: "dropped",
    IgnoresDeletes => an_unchanged_value_is_deleted: "is still there",
}

// Whatever its flaw, it has the default `delete_unchanged`.
super::caught! { atomic_delete:
    FoldsCase => a_good_value_that_replaced_a_corrupt_one_is_left: "the good value was deleted",
}

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    FoldsCase,
    TruncatesKeys,
    TakesEmptyForMissing,
    KeepsTheOldValue,
    ReadsLongTtlsAsDates,
    ExpiresEarly,
    TakesZeroForEver,
    IgnoresDeletes,
    KeepsUnreadReplies,
}

struct Flawed {
    flaw: Flaw,
    inner: MemoryProvider,
    replies: Mutex<Vec<Option<Bytes>>>,
}

fn flawed(flaw: Flaw) -> Flawed {
    Flawed { flaw, inner: MemoryProvider::new(), replies: Mutex::default() }
}

impl Flawed {
    fn name(&self, key: &str) -> String {
        match self.flaw {
            Flaw::FoldsCase => key.to_lowercase(),
            Flaw::TruncatesKeys => key.chars().take(250).collect(),
            _ => key.to_owned(),
        }
    }
}

impl Provider for Flawed {
    async fn get(&self, key: &str) -> Result<Option<Bytes>, Error> {
        let reply = self.inner.peek(&self.name(key));
        Ok(match self.flaw {
            Flaw::TakesEmptyForMissing => reply.filter(|value| !value.is_empty()),
            Flaw::KeepsUnreadReplies => {
                self.replies.lock().push(reply);
                tokio::task::yield_now().await;
                self.replies.lock().remove(0)
            }
            _ => reply,
        })
    }

    async fn set(&self, item: Item<'_>) -> Result<bool, Error> {
        let ttl = match self.flaw {
            Flaw::KeepsTheOldValue if item.value.len() > 1 << 20 => return Ok(false),
            Flaw::ReadsLongTtlsAsDates if item.ttl.as_secs() > 30 * 86_400 => Duration::ZERO,
            Flaw::ExpiresEarly => item.ttl / 100,
            Flaw::TakesZeroForEver if item.ttl.as_secs() == 0 => Duration::MAX,
            _ => item.ttl,
        };
        self.inner.set(Item::new(&self.name(item.key), item.value, ttl)).await
    }

    async fn delete(&self, key: &str) -> Result<(), Error> {
        if self.flaw != Flaw::IgnoresDeletes {
            self.inner.remove(&self.name(key));
        }
        Ok(())
    }
}
