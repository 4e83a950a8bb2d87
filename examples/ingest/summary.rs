use crate::{Args, store::Counts};
use std::{
    io::{self, Write},
    time::Duration,
};

/// What a run has done.
pub struct Summary {
    pub lines: u64,
    pub elapsed: Duration,
    pub counts: Counts,
    pub rejected: u64,
}

pub fn print(args: &Args, summary: Summary) -> io::Result<()> {
    let Summary { lines, elapsed, counts, rejected } = summary;
    let (mut out, db, seconds) = (io::stdout().lock(), args.db.display(), elapsed.as_secs_f64());
    writeln!(out, "{lines} lines in {seconds:.2} s, {:.0} a second", lines as f64 / seconds)?;
    writeln!(out, "{:>9} hits      {db}, table hits", counts.hits)?;
    writeln!(out, "{:>9} errors    {db}, table errors", counts.errors)?;
    writeln!(out, "{:>9} rejected  {}", rejected, args.rejects.display())?;
    if counts.without_zone > 0 {
        writeln!(out, "{:>9} times have no zone, and were taken as UTC", counts.without_zone)?;
    }
    if counts.unknown_times > 0 {
        writeln!(
            out,
            "{:>9} times are in an unknown format, and have no time_utc",
            counts.unknown_times
        )?;
    }
    Ok(())
}
