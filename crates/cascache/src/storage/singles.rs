//! Reads single entries from a [`Store`], and checks their frames and tags.

use cascache_core::{
    Bytes, Error, FenceState, KeyKind, Slot, StorageKey, Store, Tag,
    event::{Defect, EventKind, Operation},
};

use super::{Found, Look, Shared, Value, checked::TagFences, own_checks};
use crate::{many::Many, observer::only};

impl<V: Value, S: Store> Shared<V, S> {
    /// Reads the entries along with the tags, and removes what is unusable.
    pub(super) async fn read_singles(&self, look: &mut Look<'_, V>) -> Result<(), Error> {
        let (keys, found) = (&self.storage_keys(look.keys, look.tags)?[..], &mut look.found);
        let slots = self.store.read(keys).await?;
        let unusable = self.judge(keys, &slots, found).await;
        if !unusable.is_empty() {
            // The fence may go with the frame.
            unusable.iter().for_each(|&at| found[at].fence = None);
            let frame = |at: usize| (keys[at].clone(), slots[at].frame.clone().unwrap_or_default());
            Box::pin(self.discard(&unusable.into_iter().map(frame).collect::<Vec<_>>())).await;
        }
        Ok(())
    }

    pub(super) async fn discard(&self, frames: &[(StorageKey, Bytes)]) {
        if let Err(error) = self.store.0.discard(frames).await {
            self.observer.store_error(None, Operation::Discard, &error);
        }
    }

    /// Adds what each entry holds to `found`, and returns the places of the frames that are of no use
    /// to anyone. `keys` are the entries and then, sorted, any tags that were read along with them.
    ///
    /// Those tags can only vouch for a record. One that differs may have been read before the record
    /// was written, so the store is asked again.
    pub(super) async fn judge(
        &self,
        keys: &[StorageKey],
        slots: &[Slot],
        found: &mut Many<Found<V>>,
    ) -> Vec<usize> {
        let entries = keys.partition_point(|key| key.kind() == KeyKind::Entry);
        let ((keys, tags), (slots, tag_slots)) = (keys.split_at(entries), slots.split_at(entries));
        let was_live = |tag: &Tag| {
            let at = tags.binary_search_by(|key| key.name().cmp(tag.name()));
            at.is_ok_and(|at| tag_slots[at].live_fence() == Some(tag.fence()))
        };

        let (mut unusable, mut unproven, mut failure) = (Vec::new(), Vec::new(), None);
        let mut condemn = |at: usize, defect| {
            self.observer.emit(Some(keys[at].name()), EventKind::Healed { defect });
            unusable.push(at);
        };
        found.reserve_exact(entries);
        for (at, (key, slot)) in keys.iter().zip(slots).enumerate() {
            if let FenceState::Unknown(error) = &slot.fence {
                failure = Some(error.clone());
                found.push(Found::unknown());
                continue;
            }
            let fence = slot.live_fence();
            let mut record = None;
            match slot.frame.as_ref().map(|frame| self.frames.open(key, frame, fence)) {
                None => {}
                Some(Ok(opened)) => record = opened,
                // Code on the other side of a rolling deploy still has a use for it.
                Some(Err(Defect::OtherFormat)) => {
                    self.observer.emit(Some(key.name()), EventKind::OtherFormat);
                }
                Some(Err(defect)) => condemn(at, defect),
            }
            if let Some(record) = &record
                && !own_checks(&record.stamp).iter().all(was_live)
            {
                unproven.push((at, record.stamp.clone()));
            }
            found.push(Found { record, created: slot.created, ..Found::vacant(fence) });
        }

        if !unproven.is_empty() {
            let tags = TagFences::of(unproven.iter().map(|(_, stamp)| stamp));
            let tags = Box::pin(tags.fetch(&self.store, &self.observer.namespace)).await;
            for (at, stamp) in unproven {
                match &tags {
                    Ok(tags) if tags.are_live(&stamp) => {}
                    Ok(_) => {
                        found[at].record = None;
                        condemn(at, Defect::OldTag);
                    }
                    Err(_) => found[at] = Found::unknown(),
                }
            }
            failure = failure.or(tags.err());
        }
        if let Some(error) = failure {
            self.observer.store_error(only(keys).map(|_| keys[0].name()), Operation::Read, &error);
        }
        unusable
    }
}
