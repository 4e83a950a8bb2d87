use redis::{RedisWrite, ToRedisArgs};
use std::fmt;

/// The id of an entry. The default comes before all.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Id {
    millis: u64,
    sequence: u64,
}

impl Id {
    pub(super) fn new(millis: u64, sequence: u64) -> Self {
        Self { millis, sequence }
    }

    pub(super) fn parse(text: &[u8]) -> Option<Self> {
        let (millis, sequence) = str::from_utf8(text).ok()?.split_once('-')?;
        Some(Self { millis: millis.parse().ok()?, sequence: sequence.parse().ok()? })
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.millis, self.sequence)
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl ToRedisArgs for Id {
    fn write_redis_args<W: ?Sized + RedisWrite>(&self, out: &mut W) {
        out.write_arg_fmt(self);
    }
}
