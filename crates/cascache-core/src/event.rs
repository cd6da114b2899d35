//! What a cache tells its [`Hooks`](crate::Hooks).

use std::time::Duration;

use crate::{Error, lease::MemberId};

/// One thing that happened in a cache.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Event<'a> {
    /// The cache's namespace.
    pub namespace: &'a str,
    /// The key or tag, when there is exactly one. It is the user's text and may be sensitive.
    pub key: Option<&'a str>,
    /// What happened.
    pub kind: &'a EventKind,
}

impl<'a> Event<'a> {
    /// An event of the cache `namespace`.
    pub fn new(namespace: &'a str, key: Option<&'a str>, kind: &'a EventKind) -> Self {
        Self { namespace, key, kind }
    }
}

/// Defines a plain enum whose variants have stable names.
macro_rules! named {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$variant_doc])* $variant,)*
        }

        impl $name {
            /// A stable `snake_case` name, for logs and metric labels.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)*
                }
            }
        }
    };
}

named! {
    /// Why a loader was called.
    LoadReason {
        /// There was no usable entry.
        Miss = "miss",
        /// The entry was past its TTL.
        Aged = "aged",
        /// The entry was close to its TTL and was drawn for an early refresh.
        Early = "early",
        /// The store could not be used, or was not to be, so the result is not cached.
        Bypass = "bypass",
        /// A hit is being audited, so the result is only compared with it.
        Audit = "audit",
    }
}

named! {
    /// Why an entry or a batch entry could not be used.
    Defect {
        /// The bytes are not a frame of this version.
        Corrupt = "corrupt",
        /// The frame belongs to another key.
        WrongKey = "wrong_key",
        /// The key's fence has moved.
        OldFence = "old_fence",
        /// A tag's fence has moved.
        OldTag = "old_tag",
        /// The codec refused the payload.
        Undecodable = "undecodable",
        /// The frame was written with another codec or schema.
        OtherFormat = "other_format",
        /// A batch entry lacks a key that was asked for.
        MissingMember = "missing_member",
        /// A batch entry has a member that is past its TTL.
        Expired = "expired",
    }
}

named! {
    /// Why no fence covers all that a loaded value depends on.
    Unfit {
        /// An inner answer had no fence: its store was down, or its cache is off.
        NoFence = "no_fence",
        /// One input was read twice, with an invalidation in between.
        ChangedInput = "changed_input",
        /// There are more inputs than an entry or a batch may have.
        TooManyInputs = "too_many_inputs",
        /// A lower layer's entry has tags or inputs that this cache cannot check.
        LowerLayer = "lower_layer",
        /// A writer held the key's lock in the source for too long, or the source did not answer.
        Locked = "locked",
        /// A tag that came from the value was invalidated during the load, or a writer held it.
        ChangedTag = "changed_tag",
        /// The value has a tag that was not snapshotted before the load. The next load expects it.
        NewTag = "new_tag",
        /// A tag that came from the value is empty or too long, or the key or the value does not fit
        /// the columns that `reads` declares.
        BadTag = "bad_tag",
    }
}

named! {
    /// What an invalidation covers.
    Scope {
        /// One or more keys.
        Key = "key",
        /// One or more tags.
        Tag = "tag",
        /// The whole namespace.
        Namespace = "namespace",
    }
}

named! {
    /// What a store was asked to do.
    Operation {
        /// Read frames or check fences.
        Read = "read",
        /// Snapshot fences.
        Reserve = "reserve",
        /// Store frames.
        Write = "write",
        /// Remove unusable or invalidated frames.
        Discard = "discard",
        /// Renew, poll or give up a lease.
        Lease = "lease",
        /// Ask the source whether a writer holds the keys of a fill.
        Probe = "probe",
    }
}

named! {
    /// Why a source cannot list what has changed.
    Gap {
        /// The namespace has not been followed before.
        FirstStart = "first_start",
        /// The log was pruned past the cursor.
        Pruned = "pruned",
        /// The database restarted, failed over or was restored, and may have lost commits.
        Rewound = "rewound",
        /// A watched table, its triggers or the log's own tables were altered, or the server crashed.
        Altered = "altered",
        /// So many rows were waiting that clearing a cache with local fences was quicker.
        Backlog = "backlog",
    }
}

/// What happened.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum EventKind {
    /// A key was answered from the cache, with a value or a cached absence.
    Hit {
        /// The entry was past its TTL.
        aged: bool,
        /// It came from the near cache.
        near: bool,
    },
    /// A key had no usable entry.
    Miss,
    /// A loader returned, timed out or panicked.
    Load {
        /// Why it was called.
        reason: LoadReason,
        /// How many keys it was asked for.
        keys: usize,
        /// How long it ran.
        duration: Duration,
        /// Its failure, if any.
        error: Option<Error>,
    },
    /// A caller was answered by another caller's load.
    LoadShared,
    /// A waiter gave up on a load that was cancelled, panicked or stuck.
    LoadTakenOver,
    /// A load failed, and the entry that it was to replace was served.
    ServedOnError,
    /// An unusable entry was removed.
    Healed {
        /// What was wrong with it.
        defect: Defect,
    },
    /// An entry of another codec or schema was passed over.
    OtherFormat,
    /// A batch entry was removed, and the read fell back to single entries.
    BatchDropped {
        /// What was wrong with it, or with the member that the event's key names.
        defect: Defect,
    },
    /// A read guard rejected a hit or failed.
    Vetoed {
        /// The guard's failure, if any.
        error: Option<Error>,
    },
    /// A hit was loaded again and compared.
    Audited,
    /// An audited hit differed from its loader's value, and no invalidation followed. The key has now
    /// been invalidated.
    AuditFailed,
    /// A value or an absence was stored.
    Stored,
    /// A write lost a race with an invalidation.
    WriteRefused,
    /// A value could not be encoded, was too large, or was declined by the store.
    WriteRejected {
        /// The cause, unless the store simply declined.
        error: Option<Error>,
    },
    /// A loaded value was returned but not cached, since it could have outlived an input or a tag.
    Uncached {
        /// What stood in the way.
        reason: Unfit,
    },
    /// A store call failed.
    StoreError {
        /// Which call.
        operation: Operation,
        /// How it failed.
        error: Error,
    },
    /// An invalidation took effect on every replica.
    Invalidated {
        /// What it covered.
        scope: Scope,
        /// How many keys or tags.
        keys: usize,
        /// How long it took.
        duration: Duration,
    },
    /// An invalidation failed. This process bypasses what it covers and retries.
    InvalidateFailed {
        /// What it covered.
        scope: Scope,
        /// How it failed.
        error: Error,
    },
    /// The retry queue overflowed, so the namespace is bypassed until it has been cleared.
    BacklogOverflowed,
    /// Every failed invalidation has now taken effect.
    BacklogSettled,
    /// An invalidation waited for near caches.
    InvalidateWaited {
        /// How long it waited.
        duration: Duration,
        /// The members that held a lease.
        holders: Vec<MemberId>,
        /// Those that never acknowledged, so that their lease had to run out.
        lapsed: Vec<MemberId>,
    },
    /// The near cache holds a lease, for the first time or again.
    LeaseGained {
        /// The name under which writers wait for it.
        member: MemberId,
    },
    /// The lease ran out, so near hits are checked in the store until it is regained.
    LeaseLost {
        /// The name under which writers waited for it.
        member: MemberId,
    },
    /// A new epoch or a gap in the log emptied the near cache.
    NearCacheReset,
    /// The cache has caught up with its source. While nothing changes, this comes once a second.
    Followed {
        /// How many rows of the log were waiting.
        backlog: u64,
        /// The longest that any of them can have waited.
        lag: Duration,
    },
    /// The cache could not catch up with its source, and will try again.
    FollowFailed {
        /// How many rows of the log are known to be waiting.
        backlog: u64,
        /// The time since the last complete pass began.
        lag: Duration,
        /// What stood in the way.
        error: Error,
    },
    /// The source could not list what had changed, so the namespace was cleared.
    SourceReset {
        /// Why not.
        gap: Gap,
    },
    /// A transaction committed before its changes were invalidated. The follower will see to them.
    CommitDeferred {
        /// What stood in the way.
        error: Error,
    },
    /// The cache is set up in a risky way.
    Warning {
        /// The risk and its cure.
        message: &'static str,
    },
}

impl EventKind {
    /// A stable `snake_case` name, for logs and metric labels.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Hit { .. } => "hit",
            Self::Miss => "miss",
            Self::Load { .. } => "load",
            Self::LoadShared => "load_shared",
            Self::LoadTakenOver => "load_taken_over",
            Self::ServedOnError => "served_on_error",
            Self::Healed { .. } => "healed",
            Self::OtherFormat => "other_format",
            Self::BatchDropped { .. } => "batch_dropped",
            Self::Vetoed { .. } => "vetoed",
            Self::Audited => "audited",
            Self::AuditFailed => "audit_failed",
            Self::Stored => "stored",
            Self::WriteRefused => "write_refused",
            Self::WriteRejected { .. } => "write_rejected",
            Self::Uncached { .. } => "uncached",
            Self::StoreError { .. } => "store_error",
            Self::Invalidated { .. } => "invalidated",
            Self::InvalidateFailed { .. } => "invalidate_failed",
            Self::BacklogOverflowed => "backlog_overflowed",
            Self::BacklogSettled => "backlog_settled",
            Self::InvalidateWaited { .. } => "invalidate_waited",
            Self::LeaseGained { .. } => "lease_gained",
            Self::LeaseLost { .. } => "lease_lost",
            Self::NearCacheReset => "near_cache_reset",
            Self::Followed { .. } => "followed",
            Self::FollowFailed { .. } => "follow_failed",
            Self::SourceReset { .. } => "source_reset",
            Self::CommitDeferred { .. } => "commit_deferred",
            Self::Warning { .. } => "warning",
        }
    }
}
