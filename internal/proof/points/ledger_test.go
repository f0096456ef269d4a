//go:build faults

package points

import (
	"slices"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/mailbox"
)

// A ledger follows each message from the call that sent it to those that took it.
type ledger struct {
	*stage
	takers  map[int][]*op
	returns map[int]int // how often a loan may have returned
	spent   map[int]int // how often it was surely used up
	settler map[int]*op // the last call that settled its loan
}

func newLedger(s *stage) *ledger {
	return &ledger{s, map[int][]*op{}, map[int]int{}, map[int]int{}, map[int]*op{}}
}

func (l *ledger) sender(id int) *op { return l.ops[id/perRequest-1] }

// doubts counts the calls with one of the verbs that a death cut off.
func (l *ledger) doubts(verbs ...string) int {
	return len(l.all(func(o *op) bool { return o.doubtful && o.is(verbs...) }))
}

func (l *ledger) record(o *op) {
	switch o.Verb {
	case "receive", "try-receive", "drain", "accept":
		for _, id := range o.IDs {
			if l.takers[id] = append(l.takers[id], o); !o.is("accept") {
				l.spent[id]++
			}
		}
	case "reply", "requeue":
		if l.settler[o.About] = o; o.is("reply") && o.ok() {
			l.spent[o.About]++
		} else {
			l.returns[o.About]++
		}
	}
}

// missing returns the messages that were acknowledged and are not used up.
func (l *ledger) missing() (ids []int) {
	for _, o := range l.all(func(o *op) bool { return o.is("send", "try-send") }) {
		for i := range o.result.N {
			id := o.ID*perRequest + i
			if last := l.settler[id]; l.spent[id] == 0 && (last == nil || !last.is("reply")) {
				ids = append(ids, id)
			}
		}
	}
	return ids
}

// check looks for what was repeated, reordered, or delivered though its send failed.
func (l *ledger) check() {
	var overtaken []int
	for id, takers := range l.takers {
		from := l.sender(id)
		require.LessOrEqual(l, l.spent[id], 1, "message %d was used up twice", id)
		require.LessOrEqual(l, len(takers), 1+l.returns[id], "message %d was repeated", id)
		if from.is("call") {
			require.Len(l, takers, 1, "%v ran twice", from)
			// News of a caller's death can come just after its call is taken.
			require.True(l, from.doubtful || takers[0].began < from.ended, "%v was handed out after it had ended", from)
		} else if !from.doubtful {
			require.Less(l, id%perRequest, from.result.N, "message %d arrived though %v failed", id, from)
		}
		for other := range l.takers {
			if l.sentBefore(id, other) && l.takenBefore(other, id) {
				overtaken = append(overtaken, id)
				break
			}
		}
	}
	// An accept that was killed had a loan that nobody heard of.
	require.LessOrEqual(l, len(overtaken), l.doubts("accept"), "out of order: %v", overtaken)
	for _, o := range l.all(func(o *op) bool { return o.is("call") && !o.doubtful }) {
		l.checkCall(o)
	}
}

func (l *ledger) sentBefore(a, b int) bool {
	from, other := l.sender(a), l.sender(b)
	return from == other && a < b || from.who == other.who && from.ended < other.began
}

func (l *ledger) takenBefore(a, b int) bool {
	first, second := l.takers[a][0], l.takers[b][0]
	return first == second && slices.Index(first.IDs, a) < slices.Index(first.IDs, b) || first.ended < second.began
}

func (l *ledger) checkCall(o *op) {
	id := o.ID * perRequest
	answer := l.settler[id]
	switch {
	case o.ok():
		require.Equal(l, []int{id}, o.IDs, "%v got another's reply", o)
		require.True(l, answer != nil && answer.is("reply"), "%v got a reply that nobody gave", o)
	case !o.dismissed:
		require.False(l, answer != nil && answer.is("reply") && answer.ok(), "%v missed its reply", o)
	}
	if o.gave(mailbox.ErrPeerDied) {
		require.Positive(l, l.returns[id]+l.doubts("accept"), "%v was told of a death that did not happen", o)
	}
}
