use super::{Delivery, group::Group, holds::Hold};
use crate::publish::Stamp;
use redis::Pipeline;
use stage_core::Failure;

/// A rejected entry, on its way to the dead-letter stream.
#[derive(Clone)]
pub(super) struct DeadLetter {
    pub(super) hold: Hold,
    pub(super) delivery: Delivery,
    pub(super) reason: Option<Failure>,
}

/// Writes the letters that are still this consumer's, and acknowledges each that is confirmed.
/// After a failure it can be repeated, which may write a letter twice.
pub(super) async fn write(
    group: &Group,
    stream: &str,
    mut letters: Vec<DeadLetter>,
) -> Result<(), Failure> {
    group.renew(&Vec::from_iter(letters.iter().map(|letter| letter.hold))).await?;
    group.holds.retain_held(&mut letters, |letter| letter.hold);
    let mut commands = Pipeline::with_capacity(letters.len());
    for DeadLetter { delivery, reason, .. } in &letters {
        commands.cmd("XADD").arg(stream).arg("*");
        let origin = group.origin(delivery.id);
        let stamp = Stamp::new(reason.as_ref(), &origin, delivery.receive_count)
            .with("stage-stream", &group.plan.stream)
            .with("stage-id", delivery.id)
            .with("stage-group", &group.plan.group);
        for field in delivery.fields().filter(|field| !stamp.replaces(field.0)) {
            commands.arg(field);
        }
        for field in stamp.headers() {
            commands.arg(field);
        }
    }
    let results = group.writes.call_each(&commands).await?;
    let written = letters.iter().zip(&results).filter(|(_, result)| result.is_ok());
    group.ack(written.map(|(letter, _)| letter.hold).collect()).await?;
    results.into_iter().collect()
}
