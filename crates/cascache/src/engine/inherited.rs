//! What an answer stands on, and what a loader's value inherits from the answers that it read.

use std::{collections::HashMap, sync::Arc};

use cascache_core::{
    Fence, Input, KeyKind, Life, Namespace, Stamp, StorageKey, event::Unfit, limits::MAX_INPUTS,
};
use foldhash::fast::RandomState;

/// What shows that an answer is current.
#[derive(Clone)]
pub(crate) enum Proof {
    /// It is, while these fences live.
    Fenced(Stamp),
    /// Its key had no fence, since the store was bypassed. It was built from no cached value.
    Bypassed,
    /// Nothing: it may depend on something that no fence covers.
    Unfit,
}

impl Proof {
    pub(super) fn stamp(&self) -> Option<&Stamp> {
        if let Self::Fenced(stamp) = self { Some(stamp) } else { None }
    }
}

/// What the reads of a loader have handed up so far.
#[derive(Clone, Default)]
pub(super) struct Inheritance {
    fences: HashMap<StorageKey, Fence, RandomState>,
    unfit: Option<Unfit>,
    /// How long the value may be kept, if it is a copy of a lower layer's.
    pub(super) limit: Option<Life>,
    /// The tags that such a value had from its contents there. It needs fences of its own for them.
    pub(super) copied_tags: Vec<String>,
}

impl Inheritance {
    pub(super) fn spoiled(reason: Unfit) -> Self {
        Self { unfit: Some(reason), ..Self::default() }
    }

    /// Inherits every fence under which the cache `namespace` answered a read of `key`.
    pub(super) fn add_answer(&mut self, namespace: &Namespace, key: &str, proof: &Proof) {
        let Some(stamp) = proof.stamp() else { return self.spoil(Unfit::NoFence) };
        let tags = stamp.tags().iter().map(|tag| (namespace.tag(tag.name()), tag.fence()));
        for (key, fence) in tags.chain([(namespace.entry(key), stamp.fence())]) {
            match key {
                Ok(key) => self.add(&key, fence),
                Err(_) => self.spoil(Unfit::NoFence),
            }
        }
        self.add_inputs(stamp);
    }

    pub(super) fn add_inputs(&mut self, stamp: &Stamp) {
        stamp.inputs().iter().for_each(|input| self.add(input.key(), input.fence()));
    }

    /// Inherits the inputs of the same key's entry in the layer `lower`.
    pub(super) fn add_copy(&mut self, lower: &Namespace, stamp: &Stamp) {
        for input in stamp.inputs() {
            match tag_of(lower, input) {
                Some(tag) => self.copied_tags.push(tag.to_owned()),
                None => self.add(input.key(), input.fence()),
            }
        }
    }

    pub(super) fn add_all(&mut self, other: &Self) {
        other.fences.iter().for_each(|(key, fence)| self.add(key, *fence));
        if let Some(reason) = other.unfit {
            self.spoil(reason);
        }
    }

    pub(super) fn shorten(&mut self, limit: Life) {
        let earlier = |it: Life| {
            Life::new(
                it.loaded_at().min(limit.loaded_at()),
                it.fresh_until().min(limit.fresh_until()),
                it.expires_at().min(limit.expires_at()),
            )
        };
        self.limit = Some(self.limit.map_or(limit, earlier));
    }

    /// Makes the value unfit to store.
    pub(super) fn spoil(&mut self, reason: Unfit) {
        self.unfit.get_or_insert(reason);
        self.fences = HashMap::default();
    }

    pub(super) fn len(&self) -> usize {
        self.fences.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.fences.is_empty() && self.unfit.is_none() && self.copied_tags.is_empty()
    }

    /// The inputs in order, if there are any.
    pub(super) fn inputs(&self) -> Result<Option<Arc<[Input]>>, Unfit> {
        if let Some(reason) = self.unfit {
            return Err(reason);
        }
        if !self.copied_tags.is_empty() {
            return Err(Unfit::LowerLayer);
        }
        let mut inputs: Vec<_> =
            self.fences.iter().map(|(key, fence)| Input::new(key.clone(), *fence)).collect();
        inputs.sort_unstable_by(|a, b| a.key().as_str().cmp(b.key().as_str()));
        Ok((!inputs.is_empty()).then(|| inputs.into()))
    }

    pub(super) fn add(&mut self, key: &StorageKey, fence: Fence) {
        match self.fences.get(key) {
            _ if self.unfit.is_some() => {}
            Some(known) if *known == fence => {}
            Some(_) => self.spoil(Unfit::ChangedInput),
            None if self.fences.len() == MAX_INPUTS => self.spoil(Unfit::TooManyInputs),
            None => _ = self.fences.insert(key.clone(), fence),
        }
    }
}

/// The name of `input`, if it is a tag of `namespace`.
pub(super) fn tag_of<'a>(namespace: &Namespace, input: &'a Input) -> Option<&'a str> {
    let key = input.key();
    (key.kind() == KeyKind::Tag && key.prefix() == namespace.prefix()).then(|| key.name())
}
