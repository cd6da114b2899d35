//! Reads single entries from a [`Store`], and checks their frames and tags.

use cascache_core::{
    Bytes, Error, FenceState, KeyKind, Slot, Stamp, StorageKey, Store, Tag,
    event::{Defect, EventKind, Operation},
};

use super::{Found, Many, Shared, Value, checked::TagFences, own_checks};
use crate::observer::only;

/// Slots after their frames and tags have been checked.
pub(super) struct Judged<V> {
    pub(super) found: Many<Found<V>>,
    /// The places of the frames that are of no use to anyone.
    unusable: Vec<usize>,
}

impl<V: Value, S: Store> Shared<V, S> {
    /// Reads the entries, and removes what is unusable. `keys` are as for [`judge`](Self::judge).
    pub(super) async fn read_singles(&self, keys: &[StorageKey]) -> Result<Many<Found<V>>, Error> {
        let slots = self.store.read(keys).await?;
        let Judged { mut found, unusable } = self.judge(keys, &slots).await;
        if !unusable.is_empty() {
            let mut frames = Vec::with_capacity(unusable.len());
            for at in unusable {
                // The fence may go with the frame.
                found[at].fence = None;
                frames.push((keys[at].clone(), slots[at].frame.clone().unwrap_or_default()));
            }
            Box::pin(self.discard(&frames)).await;
        }
        Ok(found)
    }

    pub(super) async fn discard(&self, frames: &[(StorageKey, Bytes)]) {
        if let Err(error) = self.store.discard(frames).await {
            self.observer.store_error(None, Operation::Discard, &error);
        }
    }

    /// What each entry holds. `keys` are the entries and then, sorted, any tags that were read along
    /// with them.
    ///
    /// Those tags can only vouch for a record. One that differs may have been read before the record
    /// was written, so the store is asked again.
    pub(super) async fn judge(&self, keys: &[StorageKey], slots: &[Slot]) -> Judged<V> {
        let entries = keys.partition_point(|key| key.kind() == KeyKind::Entry);
        let ((keys, tags), (slots, tag_slots)) = (keys.split_at(entries), slots.split_at(entries));
        let was_live = |tag: &Tag| {
            let at = tags.binary_search_by(|key| key.name().cmp(tag.name()));
            at.is_ok_and(|at| tag_slots[at].live_fence() == Some(tag.fence()))
        };

        let mut judged = Judged { found: Many::with_capacity(entries), unusable: Vec::new() };
        let mut unproven = Vec::new();
        let mut failure = None;
        for (at, (key, slot)) in keys.iter().zip(slots).enumerate() {
            if let FenceState::Unknown(error) = &slot.fence {
                failure = Some(error.clone());
                judged.found.push(Found::unknown());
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
                Some(Err(defect)) => self.condemn(&mut judged, keys, at, defect),
            }
            if let Some(record) = &record
                && !own_checks(&record.stamp).iter().all(was_live)
            {
                unproven.push((at, record.stamp.clone()));
            }
            judged.found.push(Found { record, created: slot.created, ..Found::vacant(fence) });
        }

        if !unproven.is_empty() {
            let checked = Box::pin(self.check_tags(&mut judged, keys, unproven)).await;
            failure = failure.or(checked.err());
        }
        if let Some(error) = failure {
            self.observer.store_error(only(keys).map(|_| keys[0].name()), Operation::Read, &error);
        }
        judged
    }

    /// Takes out the records at these places that have a tag which is not live.
    async fn check_tags(
        &self,
        judged: &mut Judged<V>,
        keys: &[StorageKey],
        stamps: Vec<(usize, Stamp)>,
    ) -> Result<(), Error> {
        let tags = TagFences::of(stamps.iter().map(|(_, stamp)| stamp));
        let tags = tags.fetch(&self.store, &self.observer.namespace).await;
        for (at, stamp) in stamps {
            match &tags {
                Ok(tags) if tags.are_live(&stamp) => {}
                Ok(_) => {
                    judged.found[at].record = None;
                    self.condemn(judged, keys, at, Defect::OldTag);
                }
                Err(_) => judged.found[at] = Found::unknown(),
            }
        }
        tags.map(drop)
    }

    fn condemn(&self, judged: &mut Judged<V>, keys: &[StorageKey], at: usize, defect: Defect) {
        self.observer.emit(Some(keys[at].name()), EventKind::Healed { defect });
        judged.unusable.push(at);
    }
}
