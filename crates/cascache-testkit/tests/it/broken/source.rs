use std::sync::Arc;

use cascache_testkit::suite::source;

use crate::memory_source::{Flaw, MemorySource};

/// Like `caught!`, on a paused clock: a change that never arrives is waited for a whole minute.
macro_rules! refused {
    ($setting:ident: $($flaw:ident => $case:ident: $message:literal,)*) => {$(
        #[tokio::test(start_paused = true)]
        #[should_panic(expected = $message)]
        async fn $case() {
            source::$case(Arc::new(MemorySource::$setting().with(Flaw::$flaw))).await;
        }
    )*};
}

refused! { lagging:
    DropsTags => each_kind_of_change_reaches_the_cache: "a tag never reached",
    TrimsNames => odd_names_arrive_intact: "an odd name never reached",
    ReadsOnePage => a_large_write_is_not_cut_short: "a large write never reached",
    TellsOneCache => a_change_reaches_every_cache_of_its_namespace: "that another cache got",
    MatchesPrefixes => namespaces_stay_apart: "another namespace's key",
    IgnoresFailures => a_failed_invalidation_is_tried_again: "had failed never reached",
    StartsAtTheEnd => a_shared_store_catches_up_before_its_first_hit: "a hit was allowed",
    GivesNoVerdictOnTags => a_probe_finds_all_free_while_nobody_writes: "for each key and tag",
    NeedsARuntime => subscribing_needs_no_runtime: "outside a runtime",
    KeepsTheCache => a_dropped_cache_is_not_kept_alive: "keeps the cache alive",
}

refused! { strict:
    ReusesTheLastPass => a_pass_applies_all_that_committed_before_it: "a pass missed",
    NeverSyncs => sync_applies_all_that_committed_before_it: "sync missed",
    JoinsThePassUnderWay => a_pass_that_is_under_way_does_not_count: "had already begun",
    InvalidatesInTheBackground => a_wait_ends_only_after_the_invalidation: "had not",
    IgnoresFailures => a_failed_invalidation_fails_the_wait: "though its invalidation failed",
    WaitsForEver => a_hung_invalidation_fails_the_wait: "no time limit",
    MovesItsCursorFirst => a_dropped_wait_harms_no_other: "lost with a dropped wait",
    NumbersPassesForEachCache => subscriptions_share_an_id_and_a_numbering: "separately",
    KnowsNoAge => a_pass_that_succeeded_has_an_age: "the age is unknown",
}

refused! { locking:
    LeavesCommitsToThePass => a_commit_returns_only_after_its_invalidation: "returned before",
    LocksNoTags => a_commit_locks_what_it_changes: "missed the lock of a tag",
    KeepsItsLocks => a_commit_frees_its_locks: "a lock outlived",
    DropsItsHolds => a_commit_keeps_the_hold_that_its_source_promises: "keeps no hold",
}
