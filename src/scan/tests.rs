use std::sync::Arc;

use super::report::{advice, config};
use super::{Finding, Identification, Pass};
use crate::config::{LineSpec, Port};
use crate::modbus::{Fault, Reply, rtu_frame};
use crate::profile::Profile;
use crate::profile::tests::built_ins;
use crate::sim::Controller;

fn models() -> Vec<Arc<Profile>> {
    built_ins().into_iter().map(Arc::new).collect()
}

/// `answer` may change what the controller replies to the nth question.
fn identify(
    models: &[Arc<Profile>],
    model: &Arc<Profile>,
    answer: impl Fn(usize, Result<Reply, Fault>) -> Result<Reply, Fault>,
) -> Finding {
    let (mut identification, mut controller) =
        (Identification::new(models), Controller::new(model.clone(), 1, Default::default()));
    for asked in 0..15 {
        let Some(question) = identification.question() else { return identification.finding };
        assert!(!question.is_write());
        identification.learn(&answer(asked, controller.reply(&question)));
    }
    panic!("{} takes too many questions", model.name)
}

#[test]
fn every_model_is_identified_whether_it_refuses_aloud_or_in_silence_and_through_a_lost_reply() {
    let models = models();
    for (model, silent, lost) in
        models.iter().flat_map(|model| [(model, false, 99), (model, true, 99), (model, false, 2), (model, false, 3)])
    {
        let finding = identify(&models, model, |asked, reply| {
            if asked == lost || (silent && reply.is_err()) { Err(Fault::Timeout) } else { reply }
        });
        assert!(
            matches!(&finding, Finding::Models(found) if found[0] == *model && (found.len() == 1 || model.signature.is_some())),
            "{}",
            model.name
        );
    }
}

#[test]
fn models_that_cannot_be_told_apart_are_all_listed() {
    let models = models();
    let twin = models.iter().find(|model| model.signature.is_some() && model.identity.is_some()).unwrap();
    let finding =
        identify(
            &models,
            twin,
            |_, reply| if matches!(reply, Ok(Reply::Identity(_))) { Err(Fault::Exception(1)) } else { reply },
        );
    let text = config(&[Pass { findings: [("7".parse().unwrap(), finding)].into(), ..pass(&[]) }], "mqtt://localhost")
        .unwrap();
    assert!(
        text.contains("# These cannot be told apart")
            && text.matches(&twin.name).count() == 2
            && !text.contains("control ="),
        "{text}"
    );
    assert_eq!(crate::config::tests::parse(text).unwrap().devices().count(), 1);
}

fn pass(findings: &[Finding]) -> Pass {
    let line = LineSpec {
        port: Port::Serial("/dev/test".into()),
        wire: Default::default(),
        timeout: crate::base::time::ms(300),
        echo: false,
        rs485: false,
    };
    let findings =
        (1..).zip(findings).map(|(n, finding): (u8, _)| (n.to_string().parse().unwrap(), finding.clone())).collect();
    Pass { line, findings, echo: false, unasked: Vec::new(), foreign: 0, garbage: vec![0x37; 9] }
}

#[test]
fn silence_and_garbage_get_a_diagnosis() {
    use Finding::{Garbled, Models, Nobody};
    let other_master = rtu_frame(1, &[3, 0, 0, 0, 9]);
    for (pass, words) in [
        (pass(&[Nobody]), "wrong polarity"),
        (Pass { echo: true, ..pass(&[Nobody]) }, "echo = true"),
        (Pass { unasked: other_master, ..pass(&[]) }, "another master is polling"),
        (Pass { unasked: vec![0x55; 40], ..pass(&[Nobody]) }, "noise"),
        (pass(&[Garbled, Garbled]), "the baud rate, parity"),
        (Pass { garbage: vec![0; 9], ..pass(&[Garbled]) }, "swap A and B"),
        (pass(&[Models(models()), Garbled]), "address 2 at 9600 8N1: two slaves"),
    ] {
        let advice = advice(&[pass]);
        assert!(advice[0].contains(words), "{advice:?}");
    }
}
