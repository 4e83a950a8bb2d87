use ratatui::{
    Frame,
    layout::{Constraint, Layout},
    style::{Style, Stylize},
    text::Line,
    widgets::{Block, Padding, Row, Table},
};
use stage_broadway::{Stats, Status, Step, StepStats};
use std::{collections::VecDeque, time::Instant};

const BAR: usize = 16;

/// How many messages have passed a step, how many it holds, and how full it is from 0 to 1.
fn measure(step: &Step, stats: &Stats) -> (u64, usize, f64) {
    let share = |used, of| used as f64 / of as f64;
    let settled = stats.succeeded + stats.failed + stats.released;
    let of_step = |it: &StepStats| {
        (it.succeeded + it.failed + it.released, it.in_flight, share(it.busy, it.concurrency))
    };
    match step {
        Step::Named(name) => {
            stats.steps.iter().find(|it| it.name == *name).map(of_step).unwrap_or_default()
        }
        Step::Batcher(name) => {
            let batcher = stats.batchers.iter().find(|it| it.name == *name);
            batcher
                .map(|it| (it.items, it.in_flight, share(it.busy, it.concurrency)))
                .unwrap_or_default()
        }
        Step::Acknowledger => (settled, stats.settling, share(stats.settling, stats.max_in_flight)),
        _ => (stats.received, 0, f64::from(stats.sources.iter().any(|it| it.demand > 0))),
    }
}

/// The row that a bottleneck belongs to, and what to write beside it.
fn locate(bottleneck: &Step, stats: &Stats) -> (Step, &'static str) {
    let row = |name: &String| match stats.steps.iter().any(|it| it.name == *name) {
        true => Step::Named(name.clone()),
        false => Step::Batcher(name.clone()),
    };
    match bottleneck {
        Step::NamedRateLimit(name) => (row(name), "◀ rate limit"),
        Step::Retries(name) => (row(name), "◀ retries"),
        Step::OrderKeys(name) => (row(name), "◀ order keys"),
        Step::CircuitBreaker(name) => (row(name), "◀ breaker"),
        other => (other.clone(), "◀ bottleneck"),
    }
}

/// The look-up's concurrency, and the state of the database's circuit breaker.
fn regulation(stats: &Stats) -> String {
    let (step, batcher) = (&stats.steps[1], &stats.batchers[0]);
    let mode = match step.adaptive_concurrency {
        Some(it) => format!("adaptive, {} to {}", it.min, it.max),
        None => "fixed".into(),
    };
    let breaker = if batcher.circuit_open { "open" } else { "closed" };
    format!(
        "{} concurrency {} ({mode}), {} breaker {breaker}",
        step.name, step.concurrency, batcher.name
    )
}

pub fn draw(frame: &mut Frame, history: &VecDeque<(Instant, Stats)>, story: &str) {
    let (Some((then, old)), Some((now, stats))) = (history.front(), history.back()) else { return };
    let batchers = stats.batchers.iter().map(|it| Step::Batcher(it.name.clone()));
    let steps = stats.steps.iter().map(|it| Step::Named(it.name.clone()));
    let steps = [Step::Source].into_iter().chain(steps);
    let steps = steps.chain(batchers).chain([Step::Acknowledger]);
    let rows = steps.map(|step| {
        let (passed, held, _) = measure(&step, stats);
        let rate = (passed - measure(&step, old).0) as f64 / (*now - *then).as_secs_f64().max(0.1);
        let load =
            history.iter().map(|it| measure(&step, &it.1).2).sum::<f64>() / history.len() as f64;
        let filled = ((load * BAR as f64).round() as usize).min(BAR);
        let causes = history.iter().map(|(_, stats)| locate(&stats.bottleneck, stats));
        let votes = Vec::from_iter(causes.filter(|it| it.0 == step).map(|it| it.1));
        let slowest = votes.len() * 2 > history.len() && stats.status == Status::Running;
        let cells = [
            step.to_string(),
            format!("{rate:>7.0}"),
            format!("{held:>5}"),
            format!("{}{} {:>3.0}%", "█".repeat(filled), "░".repeat(BAR - filled), load * 100.0),
            if slowest { votes[votes.len() - 1] } else { "" }.into(),
        ];
        Row::new(cells).style(if slowest { Style::new().yellow().bold() } else { Style::new() })
    });

    let block = Block::bordered()
        .title(format!(" {}: {:?} ", stats.name, stats.status).to_lowercase().bold())
        .title(Line::from(format!(" {story} ")).right_aligned())
        .title_bottom(" p pause   + - fix concurrency   q quit ")
        .padding(Padding::uniform(1));
    let [area] = Layout::vertical([Constraint::Max(14)]).areas(frame.area());
    let [table, totals] =
        Layout::vertical([Constraint::Fill(1), Constraint::Length(3)]).areas(block.inner(area));
    let header = Row::new(["step", "  per s", "holds", "saturation", ""]).dim();
    let Stats { succeeded, failed, in_flight, max_in_flight, .. } = stats;
    let regulation = regulation(stats);
    let oldest = stats.oldest_unsettled.unwrap_or_default().as_millis();
    let summary = format!(
        "{succeeded} succeeded, {failed} failed\n\
         {in_flight} of {max_in_flight} in flight, the oldest for {oldest} ms\n\
         {regulation}"
    );
    frame.render_widget(block, area);
    frame.render_widget(
        Table::new(rows, [18, 7, 5, 21, 12]).header(header).column_spacing(2),
        table,
    );
    frame.render_widget(ratatui::text::Text::from(summary), totals);
}
