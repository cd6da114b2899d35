//! Batch entries: a set of entries in one frame, checked member by member.

use std::{
    cmp::Reverse,
    collections::{HashMap, HashSet},
    slice,
    time::Duration,
};

use cascache_core::{
    Bytes, Error, Fence, Freshness, Life, Record, Stamp, StorageKey, Store, Timestamp, Write,
    WriteOutcome,
    event::{Defect, EventKind, Operation},
    wire::{self, EntryHeader, Frame},
};
use futures_util::future::join;

use super::{Fill, Found, Frames, Look, Shared, Value, checked::TagFences};
use crate::many::many;

/// Which members of a batch entry are copied to single entries after it has been read.
///
/// A copy keeps the member's fences and lifetimes. Unless it is `Off`, the single entries are read
/// first, and one that is newer than its member is served in its place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReadSeeding {
    /// None.
    #[default]
    Off,
    /// All but those whose single entry is as new or newer, for up to two more round trips.
    All,
    /// Those that have no fresh single entry, for up to two more round trips.
    IfMissing,
}

/// Whether the members of a batch entry are also stored as single entries when it is written.
///
/// Reads check every fence, so no mode can serve a stale value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum WriteSeeding {
    /// They are, each after a check of its own fence and of its tags' fences.
    #[default]
    Strict,
    /// They are, and the batch entry's check of the tags stands for all of them.
    Fast,
    /// They are stored only if the batch entry is not.
    Off,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct BatchPolicy {
    pub(crate) enabled: bool,
    pub(crate) ttl: Option<Duration>,
    pub(crate) on_read: ReadSeeding,
    pub(crate) on_write: WriteSeeding,
}

impl BatchPolicy {
    /// Whether these keys may have a batch entry.
    pub(super) fn may_have<T>(&self, keys: &[T]) -> bool {
        self.enabled && keys.len() > 1
    }

    /// Whether the fills of a call that named `batch` keys are to form one. It would go on hiding the
    /// new value of a member whose input has changed, so none may have inputs.
    pub(super) fn takes<V>(&self, fills: &[Fill<'_, V>], batch: Option<usize>) -> bool {
        self.may_have(fills)
            && batch == Some(fills.len())
            && fills.iter().all(|fill| fill.stamp.inputs().is_empty())
    }
}

/// A member's record, and the frame that would store it as a single entry.
type Member<V> = (Record<V>, Bytes);

/// Why a batch entry is unusable, and the index of the member at fault.
type Flaw = (Defect, Option<usize>);

impl<V: Value, S: Store> Shared<V, S> {
    /// Reads the set's batch entry, or failing that its single entries.
    pub(super) async fn read_set(&self, look: &mut Look<'_, V>) -> Result<(), Error> {
        let keys = self.entry_keys(look.keys)?;
        let set = self.observer.namespace.batch(look.keys.iter().copied());
        let (slots, fences) =
            join(self.store.read(slice::from_ref(&set)), self.store.fences(&keys)).await;
        let bytes = slots?.pop().and_then(|slot| slot.frame);
        let fences = match fences {
            Ok(fences) => fences,
            Err(error) => return self.leave_unchecked(look, &error),
        };

        if let Some(bytes) = bytes {
            let (defect, member) = match self.open_set(&set, &bytes, &keys, &fences) {
                Ok(members) => match self.first_with_old_tag(&members).await {
                    Ok(None) => return self.serve_set(look, members).await,
                    Ok(member) => (Defect::OldTag, member),
                    Err(error) => return self.leave_unchecked(look, &error),
                },
                Err(flaw) => flaw,
            };
            self.observer.emit(member.map(|at| look.keys[at]), EventKind::BatchDropped { defect });
            self.discard(&[(set, bytes)]).await;
        }

        // A key without a fence has no single entry worth reading.
        let vacant = many(fences.iter().map(|fence| fence.is_none().then(|| Found::vacant(None))));
        let fenced = look.gaps(&vacant);
        let mut singles = Look::new(&fenced, &[], false);
        self.read_singles(&mut singles).await.map(|()| look.merge(vacant, singles))
    }

    /// Stores the set's batch entry and, as the policy says, its `singles`.
    pub(super) async fn write_set(
        &self,
        fills: &[Fill<'_, V>],
        singles: &[Write],
    ) -> Result<(WriteOutcome, Vec<WriteOutcome>), Error> {
        let set = (singles.len() == fills.len()).then(|| self.prepare_set(fills, singles));
        let Some(Ok(set)) = set else {
            return Ok((WriteOutcome::Rejected, self.store.write(singles).await?));
        };
        let mut writes = vec![set];
        if self.batches.on_write != WriteSeeding::Off {
            writes.extend_from_slice(singles);
        }
        if self.batches.on_write == WriteSeeding::Fast {
            require_each_tag_once(&mut writes[1..]);
        }
        let mut outcomes = self.store.write(&writes).await?;
        let frame = outcomes.remove(0);
        let outcomes = match (self.batches.on_write, frame) {
            (WriteSeeding::Off, WriteOutcome::Stored) => vec![frame; singles.len()],
            (WriteSeeding::Strict, _) | (_, WriteOutcome::Stored) => outcomes,
            // The set as a whole was turned down, so each member needs a verdict of its own.
            _ => self.store.write(singles).await?,
        };
        Ok((frame, outcomes))
    }

    fn prepare_set(&self, fills: &[Fill<'_, V>], singles: &[Write]) -> Result<Write, Error> {
        let now = self.observer.now().wall();
        let cap = self.batches.ttl.map_or(Timestamp::MAX, |ttl| now.after(ttl));
        let mut members = Vec::with_capacity(fills.len());
        let mut requires = Vec::with_capacity(fills.len());
        let mut tags = HashMap::new();
        let mut until = cap;
        for (fill, single) in fills.iter().zip(singles) {
            until = until.min(fill.life.fresh_until());
            members.push(if fill.life.fresh_until() <= cap {
                single.frame.clone()
            } else {
                let life = Life::new(fill.life.loaded_at(), cap, cap);
                self.relive(single, fill.stamp, life)?
            });
            requires.push((single.key.clone(), fill.stamp.fence()));
            for (tag, fence) in &single.requires {
                if *tags.entry(tag).or_insert(fence) != fence {
                    return Err(Error::invalid_input("two members disagree on a tag's fence"));
                }
            }
        }
        requires.extend(tags.into_iter().map(|(tag, fence)| (tag.clone(), *fence)));

        let key = self.observer.namespace.batch(fills.iter().map(|fill| fill.key));
        let frame = wire::batch(&key, &members, self.frames.max_size)?;
        let mut set = Write::new(key, None, frame, self.time_left(Life::new(now, until, until)));
        set.cost = singles.iter().fold(0, |cost: u64, single| cost.saturating_add(single.cost));
        set.requires = requires;
        Ok(set)
    }

    /// The frame of `single` with another life. The codec does not run again.
    fn relive(&self, single: &Write, stamp: &Stamp, life: Life) -> Result<Bytes, Error> {
        let Frames { format, max_size, .. } = self.frames;
        let header = EntryHeader::new(&single.key, stamp, life, format);
        let Ok(Frame::Entry(entry)) = wire::decode(&single.frame) else {
            return Ok(single.frame.clone());
        };
        match entry.contents(format).ok().flatten().map(|contents| contents.value) {
            Some(Some(payload)) => wire::single(header, max_size, |out| {
                out.extend_from_slice(payload);
                Ok(())
            }),
            Some(None) => wire::absent(header),
            None => Ok(single.frame.clone()),
        }
    }

    /// A fresh record for each of `keys`. Other members are ignored.
    fn open_set(
        &self,
        set: &StorageKey,
        bytes: &Bytes,
        keys: &[StorageKey],
        fences: &[Option<Fence>],
    ) -> Result<Vec<Member<V>>, Flaw> {
        let batch = match wire::decode(bytes) {
            Ok(frame) if frame.key() != set.as_str().as_bytes() => Err(Defect::WrongKey),
            Ok(Frame::Batch(batch)) => Ok(batch),
            _ => Err(Defect::Corrupt),
        };
        let batch = batch.map_err(|defect| (defect, None))?;
        let by_key: HashMap<_, _> = batch.members().map(|member| (member.0.key, member)).collect();
        let now = self.observer.now().wall();
        let open = |key: &StorageKey, live| {
            let (entry, frame) =
                by_key.get(key.as_str().as_bytes()).ok_or(Defect::MissingMember)?;
            let record = self.frames.open_entry(key, entry, live)?;
            match record.life.freshness(now) {
                Freshness::Fresh => Ok((record, bytes.slice_ref(frame))),
                Freshness::Aged | Freshness::Expired => Err(Defect::Expired),
            }
        };
        let opened = keys.iter().zip(fences).map(|(key, &live)| open(key, live));
        opened.enumerate().map(|(at, member)| member.map_err(|defect| (defect, Some(at)))).collect()
    }

    async fn first_with_old_tag(&self, members: &[Member<V>]) -> Result<Option<usize>, Error> {
        let tags = TagFences::of(members.iter().map(|(record, _)| &record.stamp));
        let tags = tags.fetch(&self.store, &self.observer.namespace).await?;
        Ok(members.iter().position(|(record, _)| !tags.are_live(&record.stamp)))
    }

    async fn serve_set(
        &self,
        look: &mut Look<'_, V>,
        mut members: Vec<Member<V>>,
    ) -> Result<(), Error> {
        if self.batches.on_read != ReadSeeding::Off
            && let Err(error) = self.seed(look.keys, &mut members).await
        {
            self.observer.store_error(None, Operation::Write, &error);
        }
        look.found = members.into_iter().map(|(record, _)| Found::holding(record)).collect();
        Ok(())
    }

    async fn seed(&self, keys: &[&str], members: &mut [Member<V>]) -> Result<(), Error> {
        let mut singles = Look::new(keys, &[], false);
        self.read_singles(&mut singles).await?;
        let now = self.observer.now().wall();
        let mut writes = Vec::new();
        for ((key, (member, frame)), found) in
            self.entry_keys(keys)?.into_iter().zip(members).zip(singles.found)
        {
            match found.record.filter(|single| single.life.freshness(now) == Freshness::Fresh) {
                Some(single) if single.life.loaded_at() >= member.life.loaded_at() => {
                    *member = single
                }
                Some(_) if self.batches.on_read == ReadSeeding::IfMissing => {}
                _ if found.unknown => {}
                _ => {
                    // Copied, so that a provider does not keep the whole batch alive for one member.
                    let frame = Bytes::copy_from_slice(frame);
                    writes.push(self.single(key, frame, &member.stamp, member.life)?);
                }
            }
        }
        self.store.write(&writes).await.map(drop)
    }

    fn leave_unchecked(&self, look: &mut Look<'_, V>, error: &Error) -> Result<(), Error> {
        self.observer.store_error(None, Operation::Read, error);
        look.give_up();
        Ok(())
    }
}

/// Leaves each tag to the single that lives longest under it, so that the tag outlasts them all.
fn require_each_tag_once(singles: &mut [Write]) {
    let mut by_life: Vec<_> = singles.iter_mut().collect();
    by_life.sort_by_key(|single| Reverse(single.ttl));
    let mut met = HashSet::new();
    for single in by_life {
        single.requires.retain(|(tag, _)| met.insert(tag.clone()));
    }
}
