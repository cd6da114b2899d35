//! The backend against real databases.

#![cfg(any(feature = "postgres", feature = "sqlite"))]

mod caches;
mod cases;
mod fixture;
mod layout;
mod runtimes;
#[macro_use]
mod source;

/// What holds on both databases. `$fixture` is a type that implements `Fixture`.
macro_rules! shared_tests {
    ($fixture:ty) => {
        use cascache_sql::SqlBackend;

        use crate::fixture::{Fixture, part};

        cascache_testkit::provider_suite!(part::<$fixture, _>(SqlBackend::provider).await);
        cascache_testkit::atomic_delete_suite!(part::<$fixture, _>(SqlBackend::provider).await);
        cascache_testkit::version_store_suite!(
            part::<$fixture, _>(SqlBackend::version_store).await
        );
        cascache_testkit::store_suite!(part::<$fixture, _>(SqlBackend::store).await);

        #[test]
        fn a_cache_serves_one_runtime_after_another() {
            crate::runtimes::serves_in_turn(<$fixture>::pool);
        }

        #[test]
        fn sweeping_goes_on_in_the_next_runtime() {
            crate::runtimes::sweeps_in_turn::<$fixture>();
        }

        #[tokio::test]
        async fn a_blocked_runtime_fails_no_call() {
            crate::runtimes::outlasts_a_stall(<$fixture>::new().await).await;
        }

        shared_tests!(
            $fixture, caches:
            replicas_serve_nothing_stale,
            a_page_ends_with_the_absence_that_it_read,
            local_fences_over_the_table_are_warned_of,
            keys_that_a_collation_would_merge_stay_apart,
            a_missed_delete_is_retried_and_its_key_not_served,
            the_rows_of_tags_and_entries_do_not_stay_for_ever,
        );
        shared_tests!(
            $fixture, cases:
            many_processes_can_set_up_at_once,
            the_layout_is_the_released_one,
            bad_options_are_refused,
            a_foreign_table_of_the_same_name_is_refused,
            overlapping_batches_never_deadlock,
            the_last_of_a_repeated_key_wins,
            a_sweep_removes_only_what_has_expired,
            expired_rows_go_without_being_asked,
            a_clock_that_is_set_back_revives_no_fence,
            a_delete_also_removes_an_expired_fence,
            data_that_is_no_fence_is_replaced,
            a_blocked_delete_fails_at_its_deadline_and_the_next_succeeds,
        );
    };
    ($fixture:ty, $module:ident: $($case:ident,)*) => {
        $(
            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn $case() {
                crate::$module::$case(<$fixture>::new().await).await;
            }
        )*
    };
}

#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "sqlite")]
mod sqlite;
