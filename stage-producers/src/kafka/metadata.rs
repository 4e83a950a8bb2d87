//! The text that goes with a commit: the ranges beyond its offset that are finished too.
//!
//! Version 1 is `stage/1:`, the committed offset, and then two numbers for each range: its distance
//! from the end of the last, or from that offset, and its length. The numbers are in hexadecimal,
//! with commas between them. So `stage/1:5,1,4` commits 5, and says that 6 to 9 are finished.

use std::ops::Range;

const VERSION_1: &str = "stage/1:";

/// Brokers refuse more than 4,096 bytes by default.
const LONGEST: usize = 4000;

/// Ranges that do not fit are left out, so their records would come again.
pub(super) fn encode(offset: u64, finished: &[Range<u64>]) -> String {
    if finished.is_empty() {
        return String::new();
    }
    let (mut text, mut end) = (format!("{VERSION_1}{offset:x}"), offset);
    for range in finished {
        let more = format!(",{:x},{:x}", range.start - end, range.end - range.start);
        if text.len() + more.len() > LONGEST {
            break;
        }
        text.push_str(&more);
        end = range.end;
    }
    text
}

/// Gives `None` for a text that another client has written, or that is about another offset.
pub(super) fn decode(offset: u64, text: &str) -> Option<Vec<Range<u64>>> {
    let numbers =
        text.strip_prefix(VERSION_1)?.split(',').map(|it| u64::from_str_radix(it, 16).ok());
    let numbers = numbers.collect::<Option<Vec<_>>>()?;
    let (pairs, []) = numbers.strip_prefix(&[offset])?.as_chunks() else { return None };
    let mut end = offset;
    let range = |&[gap, length]: &[u64; 2]| {
        let start = end.checked_add(gap).filter(|_| gap > 0 && length > 0)?;
        end = start.checked_add(length).filter(|&end| end <= i64::MAX as u64)?;
        Some(start..end)
    };
    pairs.iter().map(range).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_reads_as_documented_and_nothing_else_does() {
        assert_eq!(encode(5, &[6..10, 26..27]), "stage/1:5,1,4,10,1");
        assert_eq!(decode(5, "stage/1:5,1,4,10,1"), Some(vec![6..10, 26..27]));
        let too_far = "stage/1:5,1,ffffffffffffffff";
        for text in
            ["", "{}", "stage/2:5,1,4", "stage/1:4,1,4", "stage/1:5,1", "stage/1:5,0,4", too_far]
        {
            assert_eq!(decode(5, text), None, "{text}");
        }
    }

    #[test]
    fn the_first_ranges_come_back_whatever_their_number() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (offset, count) = (random.u64(..1 << 60), random.usize(1..2000));
            let mut end = offset;
            let ranges = Vec::from_iter((0..count).map(|_| {
                let start = end + random.u64(1..300);
                end = start + random.u64(1..300);
                start..end
            }));
            let text = encode(offset, &ranges);
            let read = decode(offset, &text).unwrap();
            assert!(text.len() <= LONGEST && read.len() >= count.min(490), "seed {seed}");
            assert!(ranges.starts_with(&read), "seed {seed}");
        }
    }
}
