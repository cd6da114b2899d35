//! The contract of a [`Store`](cascache_core::Store).

#![allow(missing_docs, reason = "each case's name says what it checks")]

mod extension;
mod fences;
mod inputs;
pub(super) mod probe;
mod races;

pub use self::{extension::*, fences::*, inputs::*, races::*};

/// Tests a [`Store`](cascache_core::Store) against its contract.
///
/// `store_suite!(expr)` makes the module `store_suite`, and `store_suite!(name: expr)` the module
/// `name`. See [the crate's docs](crate#suites) for what `expr` may be.
#[macro_export]
macro_rules! store_suite {
    ($name:ident : $make:expr $(,)?) => {
        $crate::__suite!($name, store, StoreFixture, $make, [
            only_reserve_creates_a_fence,
            a_write_under_the_live_fence_is_read_back,
            a_write_that_lost_the_race_is_refused,
            an_invalidated_fence_never_comes_back,
            invalidate_and_free_ends_fences_and_values,
            a_write_needs_the_fences_of_its_tags,
            a_batch_frame_needs_the_fences_of_its_members,
            a_discarded_frame_is_gone,
            clear_ends_every_fence_of_the_namespace,
            clear_touches_nothing_outside_the_namespace,
            odd_keys_are_plain_text,
            long_keys_stay_apart,
            binary_and_empty_values_come_back_unchanged,
            an_oversized_write_never_leaves_the_old_value,
            long_ttls_keep_the_entry,
            tiny_ttls_are_accepted_and_end,
            an_expired_reservation_refuses_its_write,
            a_write_makes_its_fences_outlast_it,
            extended_fences_last_and_are_never_shortened,
            extending_brings_no_fence_back,
            empty_batches_do_nothing,
            large_batches_keep_their_order,
            concurrent_reservations_agree_on_one_fence,
            a_racing_write_never_undoes_an_invalidation,
            a_cancelled_call_never_answers_the_next,
        ]);
    };
    ($make:expr $(,)?) => {
        $crate::store_suite!(store_suite: $make);
    };
}
