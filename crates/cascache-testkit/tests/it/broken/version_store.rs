use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use cascache_core::{Error, Fence, Reserved, VersionStore};
use parking_lot::Mutex;

super::caught! { version_store:
    RepeatsFences => a_deleted_fence_never_comes_back: "a deleted fence came back",
    ExtendCreates => only_reserve_creates_a_fence: "extend created a fence",
    ExtendRevives => an_expired_fence_never_comes_back: "extend revived an expired fence",
    ExtendShortens => extend_lengthens_and_never_shortens: "reserved for 3600s",
    ReadsThenWrites => concurrent_reservations_agree_on_one_fence: "different fences",
    DeletesOneChunk => large_batches_keep_their_order: "at 2000",
}

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    RepeatsFences,
    ExtendCreates,
    ExtendRevives,
    ExtendShortens,
    ReadsThenWrites,
    DeletesOneChunk,
}

struct Flawed {
    flaw: Flaw,
    fences: Mutex<HashMap<String, (Fence, Instant)>>,
}

fn flawed(flaw: Flaw) -> Flawed {
    Flawed { flaw, fences: Mutex::default() }
}

fn after(ttl: Duration) -> Instant {
    Instant::now() + ttl.min(Duration::from_secs(86_400))
}

impl Flawed {
    fn live(&self, key: &str) -> Option<Fence> {
        self.fences.lock().get(key).filter(|held| held.1 > Instant::now()).map(|held| held.0)
    }

    fn create(&self, key: &str, ttl: Duration) -> Fence {
        let fence = match self.flaw {
            Flaw::RepeatsFences => Fence::from_bytes([0; Fence::LEN]),
            _ => Fence::mint().unwrap(),
        };
        self.fences.lock().insert(key.to_owned(), (fence, after(ttl)));
        fence
    }
}

impl VersionStore for Flawed {
    async fn read(&self, keys: &[&str]) -> Result<Vec<Option<Fence>>, Error> {
        Ok(keys.iter().map(|key| self.live(key)).collect())
    }

    async fn reserve(&self, keys: &[&str], ttl: Duration) -> Result<Vec<Reserved>, Error> {
        let found = self.read(keys).await?;
        if self.flaw == Flaw::ReadsThenWrites {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        let reserve = |(key, found): (&&str, Option<Fence>)| {
            found.map_or_else(|| Reserved::created(self.create(key, ttl)), Reserved::existing)
        };
        Ok(keys.iter().zip(found).map(reserve).collect())
    }

    async fn extend(&self, keys: &[&str], ttl: Duration) -> Result<(), Error> {
        for key in keys {
            if self.live(key).is_none() && self.flaw != Flaw::ExtendRevives {
                if self.flaw == Flaw::ExtendCreates {
                    self.create(key, ttl);
                }
            } else if let Some((_, until)) = self.fences.lock().get_mut(*key) {
                let shortens = self.flaw == Flaw::ExtendShortens;
                *until = if shortens { after(ttl) } else { after(ttl).max(*until) };
            }
        }
        Ok(())
    }

    async fn delete(&self, keys: &[&str]) -> Result<(), Error> {
        let count = if self.flaw == Flaw::DeletesOneChunk { 1_000 } else { keys.len() };
        for key in keys.iter().take(count) {
            self.fences.lock().remove(*key);
        }
        Ok(())
    }
}
