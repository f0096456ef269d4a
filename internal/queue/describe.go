package queue

import (
	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/describe"
	"github.com/pipepost/pipepost/internal/journal"
	"github.com/pipepost/pipepost/internal/wait"
)

func init() { describe.Register(block.Mailbox, describeMailbox) }

func describeMailbox(r *describe.Report) error {
	st, err := Measure(r.Block, r.Lives)
	if err != nil {
		return err
	}
	m := r.NewMailbox()
	r.Details.Mailbox = m
	m.Depth, m.Bytes, m.Sent, m.Received, m.Dropped, m.Sealed = st.Len, st.Bytes, st.Sent, st.Received, st.Dropped, st.Sealed
	r.Status = describe.Either(st.Sealed, "sealed", "open")
	for _, holder := range append(st.Borrowers, Takers(r.Block)...) {
		r.Hold(holder, "message", 1)
	}
	receivers := r.AwaitAll("message", wait.Takers, wait.GuardLine(HeadGuard))
	senders := r.AwaitAll("room", wait.Givers, wait.GuardLine(TailGuard))
	for _, w := range r.On(wait.Unordered) {
		switch {
		case w.Tag == journal.SyncTag:
			r.Await(w, "disk", 1)
		case w.Tag&takerTag != 0: // it is working on a call, not waiting
		case len(r.Holds) == 0:
			senders = append(senders, r.Await(w, "reply", 1))
		default: // its call may have been taken, and be in hand
			r.Await(w, "reply", 1)
		}
	}
	if len(receivers) > 0 {
		return nil
	}
	owners := map[block.Ref]int64{}
	for _, ref := range r.Handles {
		if r.Role(ref)&block.Owner != 0 {
			owners[ref] = 1
		}
	}
	for _, w := range senders {
		w.Shares, w.Spare, w.Relation, w.Progress = owners, int64(len(owners)-1), describe.OwnedBy, st.Received
	}
	return nil
}
