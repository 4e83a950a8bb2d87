//! The times that servers write, as SQLite's date functions read them.

use super::digits;
use time::{Date, Month, UtcOffset};

const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

pub struct Utc {
    /// Such as `2026-02-17 20:40:03`, with any fraction of a second.
    pub text: String,
    /// Without a zone, the time is taken as UTC.
    pub has_zone: bool,
}

/// Whether `text` has a time of day in it, or is a Unix time.
pub fn is_time(text: &str) -> bool {
    let is_clock = |it: &[u8]| {
        matches!(it, [b'0'..=b'9', b':', b'0'..=b'9', b'0'..=b'9', b':', b'0'..=b'9', b'0'..=b'9'])
    };
    text.as_bytes().windows(7).any(is_clock) && !text.contains("::") || unix_time(text).is_some()
}

fn unix_time(text: &str) -> Option<(i64, &str)> {
    let (seconds, rest) = text.split_at_checked(10)?;
    let (fraction, rest) = split_fraction(rest);
    Some((digits(seconds)?, fraction)).filter(|_| rest.is_empty())
}

impl Utc {
    /// Gives `None` for an unknown format.
    pub fn parse(text: &str) -> Result<Option<Self>, &'static str> {
        let (time, fraction, has_zone) = match (unix_time(text), Fields::parse(text)) {
            (Some((seconds, fraction)), _) => {
                (time::OffsetDateTime::from_unix_timestamp(seconds).ok(), fraction, true)
            }
            (_, Some(fields)) => (fields.to_utc(), fields.fraction, fields.offset.is_some()),
            _ => return Ok(None),
        };
        let time = time.ok_or("the time has a day, hour or zone that does not exist")?;
        let (date, (hour, minute, second)) = (time.date(), time.to_hms());
        let dot = if fraction.is_empty() { "" } else { "." };
        let text = format!("{date} {hour:02}:{minute:02}:{second:02}{dot}{fraction}");
        Ok(Some(Self { text, has_zone }))
    }
}

struct Fields<'a> {
    date: (i32, u8, u8),
    clock: [u8; 3],
    fraction: &'a str,
    /// In seconds.
    offset: Option<i32>,
}

impl<'a> Fields<'a> {
    /// Reads `17/Feb/2026:21:40:03 +0100`, `17/Feb/2026 21:40:03`, `2026-02-17T21:40:03.5+01:00`
    /// and `Tue, 17 Feb 2026 20:40:03 GMT`. A date such as `01/02/2026` is not guessed at.
    fn parse(text: &'a str) -> Option<Self> {
        let text = text.split_once(", ").map_or(text, |(_weekday, rest)| rest);
        let (first, rest) = text.split_once(['/', '-', ' '])?;
        let (month, rest) = rest.split_once(['/', '-', ' '])?;
        let (last, rest) = rest.split_once([':', 'T', ' '])?;
        let named = (1..).zip(MONTHS).find(|(_, name)| name.eq_ignore_ascii_case(month));
        let date = match (first.len(), last.len()) {
            (4, _) => (digits(first)?, digits(month)?, digits(last)?),
            (_, 4) => (digits(last)?, named?.0, digits(first)?),
            _ => return None,
        };
        let (hour, rest) = rest.split_once(':')?;
        let (minute, rest) = rest.split_once(':')?;
        let (second, rest) = rest.split_at_checked(2)?;
        let (fraction, zone) = split_fraction(rest);
        let offset = match zone.trim() {
            "" => None,
            "Z" | "UTC" | "GMT" => Some(0),
            zone => Some(offset(zone)?),
        };
        Some(Self {
            date,
            clock: [digits(hour)?, digits(minute)?, digits(second)?],
            fraction,
            offset,
        })
    }

    fn to_utc(&self) -> Option<time::OffsetDateTime> {
        let ((year, month, day), [hour, minute, second]) = (self.date, self.clock);
        let date = Date::from_calendar_date(year, Month::try_from(month).ok()?, day).ok()?;
        // SQLite knows no leap second.
        let local = date.with_hms(hour, minute, if second == 60 { 59 } else { second }).ok()?;
        let offset = UtcOffset::from_whole_seconds(self.offset.unwrap_or(0)).ok()?;
        local.assume_offset(offset).checked_to_offset(UtcOffset::UTC)
    }
}

fn split_fraction(text: &str) -> (&str, &str) {
    let Some(rest) = text.strip_prefix(['.', ',']) else { return ("", text) };
    rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count())
}

/// Reads `+0100`, `+01:00` and `+01`.
fn offset(zone: &str) -> Option<i32> {
    let (hours, minutes) = zone.strip_prefix(['+', '-'])?.split_at_checked(2)?;
    let minutes =
        if minutes.is_empty() { 0 } else { digits::<u8>(minutes.trim_start_matches(':'))? };
    let seconds = digits::<i32>(hours)? * 3600 + i32::from(minutes) * 60;
    (minutes < 60).then_some(if zone.starts_with('-') { -seconds } else { seconds })
}
