use std::{
    hash::{BuildHasher, Hash},
    sync::LazyLock,
};

/// Order keys are compared by this hash. A collision only puts two keys in one order.
#[inline]
pub(crate) fn hash_key(key: impl Hash) -> u64 {
    static SEED: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);
    SEED.hash_one(key)
}
