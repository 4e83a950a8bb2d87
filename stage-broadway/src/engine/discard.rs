/// Drops a value of the user's, whose `Drop` may panic. The panic hook has reported that.
#[inline]
pub(super) fn discard<V>(value: V) {
    let _ = stage_core::__private::catch_sync(|| drop(value));
}
