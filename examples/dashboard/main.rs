//! Shows a pipeline under changing load, live in the terminal.

mod load;
mod view;

use ratatui::{
    DefaultTerminal,
    crossterm::event::{self, Event, KeyCode, KeyModifiers},
};
use stage_broadway::{Pipeline, Status};
use std::{
    collections::VecDeque,
    error::Error,
    io::{IsTerminal, stdout},
    time::{Duration, Instant},
};

/// Throughput is measured over this many frames.
const WINDOW: usize = 10;
const FRAME: Duration = Duration::from_millis(100);

fn show(
    terminal: &mut DefaultTerminal,
    pipeline: &Pipeline<u64>,
    load: load::Load,
) -> Result<(), Box<dyn Error>> {
    let mut history = VecDeque::new();
    loop {
        let stats = pipeline.stats();
        history.push_back((Instant::now(), stats.clone()));
        if history.len() > WINDOW {
            history.pop_front();
        }
        terminal.draw(|frame| view::draw(frame, &history, load.phase().story))?;
        if stats.status == Status::Finished {
            return Ok(());
        }
        let Some(Event::Key(key)) = event::poll(FRAME)?.then(event::read).transpose()? else {
            continue;
        };
        let concurrency = stats.steps[1].concurrency;
        let quit =
            || if stats.status == Status::Draining { pipeline.abort() } else { pipeline.stop() };
        match key.code {
            _ if !key.is_press() => {}
            KeyCode::Char('q') | KeyCode::Esc => quit(),
            KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => quit(),
            KeyCode::Char('p' | ' ') if stats.status == Status::Paused => pipeline.resume(),
            KeyCode::Char('p' | ' ') => pipeline.pause(),
            KeyCode::Char('+' | '=') | KeyCode::Up => {
                pipeline.set_step_concurrency(load::LOOK_UP, (concurrency * 2).min(1024))?
            }
            KeyCode::Char('-') | KeyCode::Down => {
                pipeline.set_step_concurrency(load::LOOK_UP, (concurrency / 2).max(1))?
            }
            _ => {}
        }
    }
}

async fn run() -> Result<(), Box<dyn Error>> {
    if !stdout().is_terminal() {
        return Err("the dashboard needs a terminal; do not redirect its output".into());
    }
    let load = load::Load::begin();
    let pipeline = load.pipeline().stop_on_signal().start().await?;
    // This blocks only the main thread; the pipeline runs on the runtime's others.
    ratatui::run(|terminal| show(terminal, &pipeline, load))
}

/// It installs no logger, as each logged failure would be written across the screen.
#[tokio::main]
async fn main() -> std::process::ExitCode {
    stage_examples::exit_code(run().await)
}
