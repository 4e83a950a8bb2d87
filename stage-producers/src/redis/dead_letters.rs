use super::{Delivery, group::Group, holds::Hold};
use redis::Pipeline;
use stage_core::Failure;

/// A reason is cut to this many bytes.
const LONGEST_REASON: usize = 1000;

/// The fields that a dead letter gains.
const ORIGIN: [&str; 5] =
    ["stage-stream", "stage-id", "stage-group", "stage-deliveries", "stage-reason"];

/// A rejected entry, on its way to the dead-letter stream.
#[derive(Clone)]
pub(super) struct DeadLetter {
    pub(super) hold: Hold,
    pub(super) delivery: Delivery,
    pub(super) reason: String,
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
        // A letter that was replayed and has failed again keeps only its latest origin.
        let is_own = |name: &[u8]| ORIGIN.iter().all(|it| it.as_bytes() != name);
        for (name, value) in delivery.fields().filter(|field| is_own(field.0)) {
            commands.arg(name).arg(value);
        }
        let (id, deliveries) = (delivery.id(), delivery.receive_count().to_string());
        let reason = &reason[..reason.floor_char_boundary(LONGEST_REASON)];
        let origin: [&str; 5] = [&group.plan.stream, &id, &group.plan.group, &deliveries, reason];
        ORIGIN.into_iter().zip(origin).for_each(|field| _ = commands.arg(field));
    }
    let results = group.writes.call_each(&commands).await?;
    let written = letters.iter().zip(&results).filter(|(_, result)| result.is_ok());
    group.ack(written.map(|(letter, _)| letter.hold).collect()).await?;
    results.into_iter().collect()
}
