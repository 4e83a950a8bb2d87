use crate::{
    Stats, Step,
    config::{Config, Link, Regulation},
};
use serde::Serialize;
use std::fmt::Write;

/// The steps of a pipeline, and the ways that messages take between them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Topology {
    /// The pipeline's name.
    pub name: String,
    /// The steps, from the sources to the acknowledgement.
    pub nodes: Vec<Node>,
    /// Pairs of indices into `nodes`, each from one step to the next.
    pub edges: Vec<(usize, usize)>,
}

/// One step of a [`Topology`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Node {
    /// What kind of step it is.
    pub step: Step,
    /// Its name.
    pub name: String,
    /// Its main settings, in words. May be empty.
    pub detail: String,
}

impl Topology {
    pub(crate) fn new(config: &Config, stats: &Stats) -> Self {
        let mut topology = Self { name: stats.name.clone(), nodes: Vec::new(), edges: Vec::new() };
        let sources = stats.sources.iter().map(|it| topology.add(&[], Step::Source, &it.name, ""));
        // The nodes that the next link follows, and the batchers of copies.
        let (mut latest, mut tees) = (Vec::from_iter(sources), Vec::new());
        for (place, &link) in config.links.iter().enumerate() {
            match link {
                Link::Step(index) => {
                    let step = &config.steps[index];
                    if let Some(limit) = step.rate_limit {
                        let detail = format!("{} per {:?}", limit.count(), limit.interval());
                        let kind = Step::NamedRateLimit(step.name.to_string());
                        latest = vec![topology.add(&latest, kind, "rate limit", detail)];
                    }
                    let (kind, detail) = (
                        Step::Named(step.name.to_string()),
                        describe(step.concurrency, step.regulation),
                    );
                    latest = vec![topology.add(&latest, kind, &step.name, detail)];
                    if config.keeps_order
                        && !matches!(config.links.get(place + 1), Some(Link::Step(_)))
                    {
                        latest = vec![topology.add(&latest, Step::KeepOrder, "keep order", "")];
                    }
                }
                Link::Flatten => {
                    let earlier =
                        config.links[..place].iter().filter(|it| matches!(it, Link::Flatten));
                    latest =
                        vec![topology.add(&latest, Step::Flatten(earlier.count()), "flatten", "")];
                }
                Link::Tee(index) => tees.push(topology.add_batcher(&latest, config, index)),
            }
        }
        let last = (0..config.batchers.len()).filter(|&index| !config.is_tee(index));
        let mut ends =
            Vec::from_iter(last.map(|index| topology.add_batcher(&latest, config, index)));
        ends.extend(config.streams.then(|| topology.add(&latest, Step::Stream, "stream", "")));
        tees.extend(if ends.is_empty() { latest } else { ends });
        topology.add(&tees, Step::Acknowledger, "acknowledge", "");
        topology
    }

    /// Adds a node with an edge from each of those `before` it, and gives its index.
    fn add(
        &mut self,
        before: &[usize],
        step: Step,
        name: &str,
        detail: impl Into<String>,
    ) -> usize {
        let index = self.nodes.len();
        self.nodes.push(Node { step, name: name.to_owned(), detail: detail.into() });
        self.edges.extend(before.iter().map(|&from| (from, index)));
        index
    }

    fn add_batcher(&mut self, before: &[usize], config: &Config, index: usize) -> usize {
        let (it, copies) =
            (&config.batchers[index], if config.is_tee(index) { "copies, " } else { "" });
        let detail = format!(
            "{copies}size {}, {:?}, {}",
            it.size,
            it.timeout,
            describe(it.concurrency, it.regulation)
        );
        self.add(before, Step::Batcher(it.name.to_string()), &it.name, detail)
    }

    /// A Mermaid flowchart. Names are shown as they are, whatever they contain.
    pub fn to_mermaid(&self) -> String {
        let mut chart = format!("flowchart LR\n  subgraph pipeline[\"{}\"]\n", escape(&self.name));
        for (index, Node { name, detail, .. }) in self.nodes.iter().enumerate() {
            let line_break = if detail.is_empty() { "" } else { "<br>" };
            let _ =
                writeln!(chart, "    n{index}[\"{}{line_break}{}\"]", escape(name), escape(detail));
        }
        for (from, to) in &self.edges {
            let _ = writeln!(chart, "    n{from} --> n{to}");
        }
        chart + "  end\n"
    }
}

fn describe(concurrency: usize, regulation: Regulation) -> String {
    let breaker = if regulation.circuit_breaker.is_some() { ", circuit breaker" } else { "" };
    match regulation.adaptive {
        Some((min, max)) => format!("concurrency {min} to {max}{breaker}"),
        None => format!("concurrency {concurrency}{breaker}"),
    }
}

/// Writes everything that Mermaid, Markdown or HTML might act on as an entity code.
fn escape(text: &str) -> String {
    let plain = |c: char| c.is_alphanumeric() || matches!(c, ' ' | ',' | '/');
    text.chars().map(|c| if plain(c) { c.to_string() } else { format!("#{};", c as u32) }).collect()
}
