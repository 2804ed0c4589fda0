//! Asking a person for the key. The question is no work of the volume's: a command may overtake it at any time.

use super::next::{Move, Next};
use super::run::{Asking, Run};
use super::view::View;
use super::{Effects, Reason, Volume};
use crate::error::{Error, Result};
use crate::host::ask::MOST_ANSWERS;
use crate::host::keys::is_wrong_key;
use crate::lifecycle::outbox::Purpose;
use crate::lifecycle::{Done, KeyFrom, Memory, Question, Work, WorkId};
use crate::report::EventKind;
use crate::rules::KeySource;

impl Volume {
    /// What a locked volume does that has no key.
    pub(super) fn without_key(&self, run: &Run, view: &View<'_>) -> Next {
        let node = self.facts.node.clone();
        match (&self.rule().unlock, run.asking()) {
            _ if self.question.is_some() => {
                Reason::Answer { node, is_awaited: !view.is_daemon }.into()
            }
            (Some(KeySource::Ask { remember }), asking)
                if asking != Asking::Over && run.trigger().is_whole_rule() =>
            {
                let device = self.device();
                let known_as = device.uuid().or(device.partuuid()).or(device.serial());
                let memory = remember
                    .zip(known_as)
                    .map(|(time, known_as)| Memory { name: format!("automount:{known_as}"), time });
                let called = device.label().map(crate::text::printable).or_else(|| device.model());
                let name =
                    called.map_or_else(|| node.clone(), |called| format!("{called} ({node})"));
                Move::Ask(Question {
                    name,
                    is_retry: asking.wrong_answers() > 0,
                    may_recall: asking == Asking::First,
                    memory,
                })
                .into()
            }
            _ => Reason::Key(node).into(),
        }
    }

    pub(super) fn ask(&mut self, question: Question, fx: &mut Effects<'_>) {
        self.question = Some(fx.out.start(Purpose::Question(self.id), Work::Ask(question)));
    }

    pub(super) fn withdraw_question(&mut self, fx: &mut Effects<'_>) {
        self.question.take().into_iter().for_each(|work| fx.out.withdraw(work));
    }

    pub(in crate::lifecycle) fn on_answer(
        &mut self,
        work: WorkId,
        result: Result<Done>,
        fx: &mut Effects<'_>,
    ) {
        let (Some(_), Some(run)) = (self.question.take_if(|own| *own == work), &mut self.run)
        else {
            return;
        };
        match result {
            Ok(Done::Answered(key)) => run.take_answer(key),
            result => {
                run.ask_again(Asking::Over);
                let words = result.err().map(|error| self.event(EventKind::Note).saying(error));
                words.into_iter().for_each(|event| fx.out.emit(event));
            }
        }
    }

    /// Says whether the failure to unlock is one after which the person is asked again.
    pub(super) fn asks_again(&mut self, error: &Error) -> bool {
        let Some(run) = self.run.as_mut().filter(|_| is_wrong_key(error)) else {
            return false;
        };
        let Some(KeyFrom::Answer { was_remembered, .. }) = run.key() else { return false };
        let wrong = run.asking().wrong_answers() + u8::from(!was_remembered);
        run.ask_again(Asking::After(wrong));
        wrong < MOST_ANSWERS
    }
}
