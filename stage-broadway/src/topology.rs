use crate::{Stats, Step, config::Config};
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
        let node = |step, name: &str, detail| Node { step, name: name.to_owned(), detail };
        let mut topology = Self { name: stats.name.clone(), nodes: Vec::new(), edges: Vec::new() };
        let sources = stats.sources.iter().map(|it| node(Step::Source, &it.name, String::new()));
        let steps = config.steps.iter().enumerate().flat_map(|(index, step)| {
            let rate_limit = step.rate_limit.map(|limit| {
                let detail = format!("{} per {:?}", limit.count(), limit.interval());
                node(Step::rate_limit_of(index, &step.name), "rate limit", detail)
            });
            let detail = format!("concurrency {}", step.concurrency);
            rate_limit.into_iter().chain([node(
                Step::handlers_of(index, &step.name),
                &step.name,
                detail,
            )])
        });
        let batchers = config.batchers.iter().map(|it| {
            let detail =
                format!("size {}, {:?}, concurrency {}", it.size, it.timeout, it.concurrency);
            node(Step::Batcher(it.name.to_string()), &it.name, detail)
        });
        let mut layers = vec![Vec::from_iter(sources)];
        layers.extend(steps.map(|node| vec![node]));
        layers.push(batchers.collect());
        layers.push(vec![node(Step::Acknowledger, "acknowledge", String::new())]);
        let mut previous = 0..0;
        for layer in layers.into_iter().filter(|layer| !layer.is_empty()) {
            let current = topology.nodes.len()..topology.nodes.len() + layer.len();
            topology.nodes.extend(layer);
            topology
                .edges
                .extend(previous.flat_map(|from| current.clone().map(move |to| (from, to))));
            previous = current;
        }
        topology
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

/// Writes everything that Mermaid, Markdown or HTML might act on as an entity code.
fn escape(text: &str) -> String {
    let plain = |c: char| c.is_alphanumeric() || matches!(c, ' ' | ',' | '/');
    text.chars().map(|c| if plain(c) { c.to_string() } else { format!("#{};", c as u32) }).collect()
}
