//! The source. What holds on both databases is written once, over a [`Site`].

pub(crate) mod audit;
pub(crate) mod backlog;
mod conformance;
#[macro_use]
pub(crate) mod declared;
pub(crate) mod follower;
pub(crate) mod gate;
pub(crate) mod install;
pub(crate) mod layers;
pub(crate) mod load;
pub(crate) mod migrations;
pub(crate) mod process;
pub(crate) mod rules;
pub(crate) mod runtimes;
pub(crate) mod strict;

use cascache_sql::sqlx::{self, Database, Pool};

use crate::fixture::Fixture;

pub(crate) type Connection<S> = <<S as Fixture>::Db as Database>::Connection;

/// A database with locks of its own, and the table `users`.
pub(crate) trait Site: Fixture + Send + Sync + 'static {
    /// Milliseconds since the Unix epoch.
    const NOW: &str;
    /// What the first release with a source ran to set up the log and [`process::watch`].
    const FIRST_SHAPE: &str;

    /// A statement that adds the users 1,000 up to `last`.
    fn many_users(last: u32) -> String {
        format!(
            "WITH RECURSIVE ids (id) AS (SELECT 1000 UNION ALL SELECT id + 1 FROM ids \
             WHERE id < {last}) INSERT INTO users SELECT id, 9, 'many' FROM ids"
        )
    }

    async fn create() -> Self;

    fn url(&self) -> String;

    fn execute(
        connection: &mut Connection<Self>,
        script: &str,
    ) -> impl Future<Output = sqlx::Result<()>> + Send;

    /// The first column of each row, which must be text.
    fn try_column(
        pool: &Pool<Self::Db>,
        query: &str,
    ) -> impl Future<Output = sqlx::Result<Vec<String>>> + Send;

    fn column(pool: &Pool<Self::Db>, query: &str) -> impl Future<Output = Vec<String>> + Send {
        async { Self::try_column(pool, query).await.unwrap() }
    }
}

pub(crate) const USERS: &str = "CREATE TABLE users (id BIGINT PRIMARY KEY, org INT, name TEXT); \
                                INSERT INTO users VALUES (1, 7, 'old'), (2, 8, 'other')";

/// The methods of [`Site`] that read the same for every database. Nothing is kept prepared.
macro_rules! site_calls {
    () => {
        async fn execute(
            connection: &mut crate::source::Connection<Self>,
            script: &str,
        ) -> sqlx::Result<()> {
            connection.execute(sqlx::raw_sql(AssertSqlSafe(script))).await.map(drop)
        }

        async fn try_column(pool: &sqlx::Pool<Self::Db>, query: &str) -> sqlx::Result<Vec<String>> {
            let rows = pool.fetch_all(sqlx::raw_sql(AssertSqlSafe(query))).await?;
            rows.iter().map(|row| sqlx::Row::try_get(row, 0)).collect()
        }
    };
}

/// What holds on both databases. `$site` is a type that implements [`Site`].
macro_rules! source_tests {
    ($site:ty) => {
        #[test]
        fn following_goes_on_in_the_next_runtime() {
            crate::source::follower::follows_in_turn::<$site>();
        }

        source_tests!($site, audit: an_audit_reports_only_the_change_that_no_watch_covers,);
        source_tests!(
            $site, gate:
            no_fill_slips_between_the_invalidation_and_the_commit,
            no_fill_slips_past_a_commit_of_a_tag_that_its_value_brings,
            a_writer_that_dies_before_its_invalidation_commits_nothing,
            a_fill_waits_for_the_writer_and_is_stored,
            a_late_caller_does_not_share_a_load_that_met_the_lock,
            a_failed_invalidation_defers_or_rolls_back,
            a_cache_that_is_not_here_defers_the_commit,
            a_long_transaction_is_strict,
            keys_can_be_named_by_hand,
            a_locked_key_keeps_no_other_from_being_stored,
        );
        source_tests!(
            $site, follower:
            any_write_arrives_in_the_background,
            a_slow_first_pass_loses_no_change,
            a_failed_invalidation_moves_no_cursor,
            a_hung_invalidation_holds_up_no_other_cache,
            a_slow_invalidation_is_cut_short_but_gets_through,
            a_new_process_catches_up_before_its_first_hit,
            hits_stop_past_max_lag_and_so_do_derived_ones,
            each_group_follows_for_its_own_store,
            a_cursor_behind_the_pruning_clears,
            a_large_statement_is_followed_in_pages,
            a_key_that_the_cache_refuses_clears_it,
        );
        #[test]
        fn strict_reads_go_on_in_the_next_runtime() {
            crate::source::strict::reads_in_turn::<$site>();
        }

        #[test]
        fn a_strict_read_does_not_keep_its_runtime_from_ending() {
            crate::source::runtimes::a_strict_read_does_not_keep_its_runtime_from_ending::<$site>();
        }

        #[test]
        fn an_idle_task_that_was_replaced_takes_no_wake_up() {
            crate::source::runtimes::an_idle_task_that_was_replaced_takes_no_wake_up::<$site>();
        }

        #[test]
        fn a_task_that_froze_in_a_pass_holds_up_no_successor() {
            crate::source::runtimes::a_task_that_froze_in_a_pass_holds_up_no_successor::<$site>();
        }

        source_tests!(
            $site, strict:
            every_way_to_read_reflects_the_last_commit,
            a_read_waits_for_the_invalidation_and_a_dropped_one_harms_none,
            a_failed_invalidation_lets_nobody_hit,
            lagging_inputs_and_layers_are_covered,
            a_shared_store_is_not_left_to_the_leader,
            a_stack_that_commit_would_defer_gives_no_hit,
            a_request_shares_one_pass,
            a_cache_that_passes_have_left_alone_misses_no_change,
            a_cache_that_was_left_alone_is_cleared_if_a_pass_lists_nothing,
            a_read_that_gives_up_on_its_pass_misses,
            a_put_only_invalidates,
            each_of_several_sources_counts,
            a_full_pool_does_not_stop_the_hits,
            a_closed_input_stops_the_derived_hits,
            a_store_that_served_another_cache_starts_empty,
            a_url_is_enough,
            a_cache_is_strict_once_its_input_gains_a_strict_layer,
            a_new_memory_layer_does_not_clear_the_shared_one,
        );
        source_tests!(
            $site, backlog:
            a_local_cache_is_cleared_past_its_backlog,
            one_backlog_delays_no_other_cache,
            a_backlog_keeps_its_progress_through_failures,
            nothing_is_served_that_is_stuck_behind_a_failure,
            calls_of_sync_share_the_work,
            a_cleaner_that_empties_our_tables_clears_the_cache,
            without_our_tables_there_is_no_hit,
            dropped_caches_leave_no_retries_and_no_cursors,
            a_cache_that_no_rule_feeds_is_warned_once,
        );
        source_tests!(
            $site, layers:
            no_lower_layer_is_filled_before_the_commit,
            a_stack_that_the_gate_cannot_cover_defers_the_commit,
            each_process_follows_for_what_its_stack_keeps_to_itself,
            a_shared_layer_under_a_local_one_is_followed_for_the_group,
            no_stack_skips_rows_on_the_word_of_one_with_other_stores,
            a_local_layer_that_was_filled_before_its_stack_is_cleared,
            a_cache_that_is_behind_gets_no_hit_from_below,
            a_layer_that_comes_after_a_pass_is_cleared,
        );
        source_tests!(
            $site, install:
            many_replicas_install_at_once_and_change_nothing_twice,
            bad_watches_are_named_and_change_nothing,
            bad_options_are_refused,
            keys_are_spelled_as_typed_keys_are,
            names_and_values_stay_text,
            the_printed_sql_passes_verification,
            watches_on_one_table_leave_each_other_alone,
            a_table_that_lost_its_triggers_is_not_cached,
            a_key_column_whose_name_is_taken_stops_the_hits,
        );
        source_tests!(
            $site, rules:
            an_update_counts_only_if_it_changes_a_named_column,
            rules_are_listed_and_removed_without_their_watch,
            rules_of_either_shape_outlive_a_test_cleaner,
            an_outdated_rule_stays_until_it_breaks_or_is_upgraded,
            a_subquery_is_warned_of,
        );
    };
    ($site:ty, $module:ident: $($case:ident,)*) => {
        $(
            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn $case() {
                crate::source::$module::$case(<$site as crate::source::Site>::create().await).await;
            }
        )*
    };
}
