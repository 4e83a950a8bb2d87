use crate::engine::link::Tag;
use stage_core::FetchMark;
use std::ops::Range;

/// A key that is never without a message keeps its ranges. Beyond this many, the oldest are joined.
const RANGES_KEPT: usize = 16;

/// What is known of one key since a message of it has gone back to its source.
#[derive(Default)]
pub(super) struct Recall {
    /// The serials that were behind such a message.
    ranges: Vec<Range<u64>>,
    rounds: u32,
    /// Messages that it has recalled may still be in the pipeline.
    is_draining: bool,
    /// One for each source that such messages have gone to, for as long as that matters.
    returns: Vec<Return>,
}

struct Return {
    source: u32,
    /// The messages that wait for the source's settler, and those that it is sending.
    queued: usize,
    telling: usize,
    /// Before and after the source was last told of some.
    began: FetchMark,
    told: FetchMark,
    /// Messages have arrived that left the source too early, and more may be on their way.
    is_hot: bool,
}

impl Return {
    fn is_under_way(&self) -> bool {
        self.queued + self.telling > 0
    }
}

impl Recall {
    fn to(&mut self, source: u32) -> Option<&mut Return> {
        self.returns.iter_mut().find(|it| it.source == source)
    }

    pub(super) fn covers(&self, serial: u64) -> bool {
        self.ranges.iter().any(|range| range.contains(&serial))
    }

    pub(super) fn has_ranges(&self) -> bool {
        !self.ranges.is_empty()
    }

    /// The key has no message in flight any more.
    pub(super) fn forget_ranges(&mut self) {
        self.ranges.clear();
        self.is_draining = false;
    }

    /// Whether some of the key's messages, of which so many are `in_flight`, have yet to set out for
    /// their source. What came again before them would be out of order.
    pub(super) fn has_stragglers(&self, in_flight: usize) -> bool {
        let under_way: usize = self.returns.iter().map(|it| it.queued + it.telling).sum();
        self.is_draining && in_flight > under_way
    }

    /// A message goes back, and with it those in flight up to the serial `next`. True if that
    /// recalls any anew.
    ///
    /// One that is recalled itself takes others along only if it is `awaited`: then the source
    /// delivers it again ahead of them, and its settler says when it has been told.
    pub(super) fn add(
        &mut self,
        Tag { serial, source, .. }: Tag,
        next: u64,
        awaited: bool,
    ) -> bool {
        let is_recalled = self.covers(serial);
        match self.to(source) {
            _ if !awaited => {}
            Some(known) => known.queued += 1,
            None => {
                let now = FetchMark::now();
                self.returns.push(Return {
                    source,
                    queued: 1,
                    telling: 0,
                    began: now,
                    told: now,
                    is_hot: false,
                });
            }
        }
        if !is_recalled {
            self.rounds = 0;
        } else if !awaited {
            return false;
        }
        self.is_draining = true;
        let first = serial + u64::from(!is_recalled);
        if first >= next || self.ranges.iter().any(|it| it.start <= first && it.end >= next) {
            return false;
        }
        self.ranges.retain(|range| range.start < first);
        match self.ranges.last_mut() {
            Some(last) if last.end >= first => last.end = next,
            _ => self.ranges.push(first..next),
        }
        if self.ranges.len() > RANGES_KEPT {
            self.ranges[0].end = self.ranges.remove(1).end;
        }
        true
    }

    /// Whether a message that arrives now goes back at once, since it left the source too early.
    ///
    /// One that left while the source was being told may be what went back. If it `seems_returned`,
    /// it is taken for that. So many others of its key are `in_flight`.
    pub(super) fn turns_back(
        &mut self,
        source: u32,
        left: FetchMark,
        seems_returned: bool,
        in_flight: usize,
    ) -> bool {
        let has_stragglers = self.has_stragglers(in_flight);
        let Some(it) = self.to(source) else { return false };
        let during = it.telling > 0 || left.is_before(it.told);
        let too_early = it.queued > 0 || left.is_before(it.began) || during && !seems_returned;
        let turns_back = too_early || has_stragglers;
        // While it waits for stragglers, it is only held, so other keys may be fetched.
        it.is_hot = turns_back && !has_stragglers;
        it.queued += usize::from(turns_back);
        self.is_draining &= turns_back;
        turns_back
    }

    pub(super) fn begin_telling(&mut self, source: u32, now: FetchMark) {
        let Some(it) = self.to(source) else { return };
        let is_new_round = std::mem::replace(&mut it.began, now) != now;
        (it.queued, it.telling) = (it.queued - 1, it.telling + 1);
        self.rounds += u32::from(is_new_round);
    }

    pub(super) fn end_telling(&mut self, source: u32, now: FetchMark) {
        if let Some(it) = self.to(source) {
            (it.telling, it.told) = (it.telling - 1, now);
        }
    }

    pub(super) fn rounds(&self) -> u32 {
        self.rounds
    }

    pub(super) fn is_hot(&self) -> bool {
        self.returns.iter().any(|it| it.is_hot)
    }

    /// Whether an ask of a source that `owes` messages would fetch more that have to go back.
    pub(super) fn holds_back(&self, source: u32, owes: bool) -> bool {
        self.returns
            .iter()
            .any(|it| it.source == source && it.is_hot && (owes || it.is_under_way()))
    }

    /// A source has delivered a message that `left` it then. False if there is nothing more to do.
    pub(super) fn outlasts(&mut self, source: u32, left: FetchMark) -> bool {
        self.returns.retain(|it| {
            self.is_draining || it.source != source || it.is_under_way() || left.is_before(it.told)
        });
        !self.returns.is_empty() || self.has_ranges()
    }
}
