//! Narrows down which model answers at one address, by reads alone. Pure.

use std::sync::Arc;

use crate::modbus::{Fault, Query, Reply, Span, Table};
use crate::profile::{Image, Profile};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    Presence,
    Identity,
    /// The registers in which a model names itself.
    Marks,
    /// Where its holding registers end.
    Extent,
    Signature,
    Done,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Finding {
    Nobody,
    Garbled,
    /// Something answers, but is none of the models; with why, if it said.
    Stranger(Option<String>),
    /// The likeliest first.
    Models(Vec<Arc<Profile>>),
}

#[derive(Debug)]
pub(crate) struct Identification {
    stage: Stage,
    candidates: Vec<Arc<Profile>>,
    /// The highest holding register that it has answered for.
    answers: u16,
    /// Failures of the present question. One silence could be noise, so it takes two to mean no.
    failures: u8,
    pub(crate) finding: Finding,
}

fn last(profile: &Profile) -> u16 {
    profile.limits.last.get(&Table::Holding).copied().unwrap_or(0)
}

impl Identification {
    pub(crate) fn new(models: &[Arc<Profile>]) -> Self {
        Self { stage: Stage::Presence, candidates: models.to_vec(), answers: 0, failures: 0, finding: Finding::Nobody }
    }

    /// The middle one of the candidates' last registers that it has yet to answer for.
    fn extent(&self) -> Option<u16> {
        let mut lasts: Vec<u16> =
            self.candidates.iter().map(|profile| last(profile)).filter(|last| *last > self.answers).collect();
        lasts.sort_unstable();
        lasts.dedup();
        lasts.get(lasts.len() / 2).copied()
    }

    /// The next candidate that names itself in registers, and those.
    fn marked(&self) -> Option<(Arc<Profile>, Span)> {
        self.candidates.iter().find_map(|profile| {
            Some((profile.clone(), profile.spans_behind(profile.marks()?.refs()).into_iter().reduce(Span::join)?))
        })
    }

    fn learn_marks(&mut self, result: &Result<Reply, Fault>) {
        let Some((profile, span)) = self.marked() else { return };
        let mut image = Image::default();
        if let Ok(Reply::Words(words)) = result {
            image.store(span, words);
        }
        let is_it = profile.marks().is_some_and(|marks| marks.holds(&profile.evaluate(&image)) == Some(true));
        self.candidates.retain(|each| Arc::ptr_eq(each, &profile) == is_it);
        if is_it {
            self.stage = Stage::Done;
        }
    }

    /// `None` once there is no more to learn.
    pub(crate) fn question(&self) -> Option<Query> {
        let holding = |first, last| Query::Read(Span { table: Table::Holding, first, last });
        match self.stage {
            Stage::Presence => Some(holding(0, 0)),
            Stage::Identity => Some(Query::Identify),
            Stage::Marks => self.marked().map(|(_, span)| Query::Read(span)),
            Stage::Extent => self.extent().map(|address| holding(address, address)),
            Stage::Signature => Some(holding(0, self.candidates.iter().map(|profile| last(profile)).min()?.min(119))),
            Stage::Done => None,
        }
    }

    pub(crate) fn is_present(&self) -> bool {
        self.stage != Stage::Presence
    }

    pub(crate) fn learn(&mut self, result: &Result<Reply, Fault>) {
        let absent = |code: &u8| {
            self.candidates.iter().find(|profile| profile.exceptions.get(code).is_some_and(|each| each.offline))
        };
        match (self.stage, result) {
            (_, Err(Fault::Exception(code))) if absent(code).is_some() => {
                self.finding = Finding::Stranger(absent(code).map(|profile| profile.explain(*code)));
                self.stage = Stage::Done;
                return;
            }
            // A Modbus TCP gateway answers for an empty address.
            (Stage::Presence, Err(Fault::Timeout | Fault::Exception(0x0A | 0x0B))) => self.stage = Stage::Done,
            (Stage::Presence, Ok(_) | Err(Fault::Exception(_))) => {
                (self.stage, self.finding) = (Stage::Identity, Finding::Stranger(None))
            }
            (Stage::Identity, Err(Fault::Timeout | Fault::Exception(_))) => self.stage = Stage::Marks,
            (_, Err(fault)) if !matches!(fault, Fault::Exception(1..=3)) && self.failures == 0 => {
                return self.failures = 1;
            }
            (_, Err(Fault::Crc | Fault::Truncated | Fault::Foreign | Fault::Busy)) => {
                self.stage = Stage::Done;
                self.finding = Finding::Garbled;
                return;
            }
            (Stage::Identity, Ok(Reply::Identity(payload))) => {
                let named = |profile: &Arc<Profile>| {
                    profile.identity.as_ref().and_then(|identity| identity.product(payload)).is_some_and(|(_, is)| is)
                };
                let any_named = self.candidates.iter().any(named);
                self.candidates.retain(|profile| !any_named || named(profile));
                self.stage = if any_named { Stage::Signature } else { Stage::Marks };
            }
            (Stage::Marks, _) => self.learn_marks(result),
            (Stage::Extent, _) => {
                let asked = self.extent().unwrap_or(0);
                self.answers = if result.is_ok() { asked } else { self.answers };
                self.candidates.retain(|profile| (last(profile) >= asked) == result.is_ok());
            }
            (Stage::Signature, Ok(Reply::Words(words))) => {
                let mut image = Image::default();
                Span::counted(Table::Holding, 0, words.len()).into_iter().for_each(|span| image.store(span, words));
                self.candidates.retain(|profile| {
                    profile
                        .signature
                        .as_ref()
                        .is_none_or(|signature| signature.holds(&profile.evaluate(&image)) != Some(false))
                });
                // A model that had to pass a test is likelier than one that would fit anything.
                self.candidates.sort_by_key(|profile| profile.signature.is_none());
                self.stage = Stage::Done;
            }
            _ => self.stage = Stage::Done,
        }
        self.failures = 0;
        if self.stage == Stage::Marks && self.marked().is_none() {
            self.stage = Stage::Extent;
        }
        if self.stage == Stage::Extent && self.extent().is_none() {
            self.stage = Stage::Signature;
        }
        if self.stage == Stage::Signature
            && (self.candidates.len() < 2 || self.candidates.iter().all(|profile| profile.signature.is_none()))
        {
            self.stage = Stage::Done;
        }
        if self.stage == Stage::Done && self.finding != Finding::Nobody && !self.candidates.is_empty() {
            self.finding = Finding::Models(self.candidates.clone());
        }
    }
}
