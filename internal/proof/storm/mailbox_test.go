package storm

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/proof/storm/audit"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
)

type box = mailbox.Mailbox[[]byte]

// mailboxStorms has each capacity on each lane, and each crew on all of both.
func mailboxStorms() (all []storm) {
	type named[T any] struct {
		name  string
		value T
	}
	lanes := []named[[]mailbox.Option]{
		{"pipe", nil}, {"shared", []mailbox.Option{mailbox.SharedMemory()}}, {"persistent", []mailbox.Option{mailbox.Persistent()}},
	}
	crews := []named[[]job]{
		{"receivers", []job{sender, sender, receiver, receiver}},
		{"borrowers", []job{sender, sender, borrower, borrower}},
		{"servers", []job{caller, caller, sender, server, server}},
	}
	for i, capacity := range []int{mailbox.Rendezvous, 1, 8, mailbox.Unbounded} {
		for j, lane := range lanes {
			for k, crew := range crews {
				if j == 0 || k == (i+j)%len(crews) { // the default lane has every crew
					name := fmt.Sprintf("%s-%s-%d", crew.name, lane.name, capacity)
					all = append(all, storm{name, crew.value, prepareBox(capacity, false, lane.value...)})
				}
			}
		}
	}
	return append(all, storm{"receivers-overwrite-4", crews[0].value, prepareBox(4, true, mailbox.Overwrite())})
}

func prepareBox(capacity int, overwrites bool, opts ...mailbox.Option) func(*run) func() {
	return func(r *run) func() {
		m, err := mailbox.Create[[]byte](objectName, capacity, append(slices.Clip(opts), mailbox.Dir(r.dir))...)
		require.NoError(r, err)
		r.Cleanup(func() { _ = m.Close() })
		r.handles = func() link.Handles { return link.Handles{objectName: m.AsCoOwner()} }
		return func() {
			r.drain(m)
			stats, err := m.Stats()
			require.NoError(r, err)
			require.Zero(r, stats.Len)
			var overwritten int64
			if overwrites {
				overwritten = int64(stats.Dropped)
			}
			r.checkMessages(overwritten)
			require.NoError(r, audit.Capacity(m, capacity, overwrites))
			if r.emptied != nil {
				r.emptied(m)
			}
			require.NoError(r, m.Seal())
			_, err = m.Receive(proctest.Context(r))
			require.Equal(r, io.EOF, err, "a loan is still open")
			require.NoError(r, mailbox.Remove(objectName, mailbox.Dir(r.dir)))
			require.NoError(r, m.Close())
		}
	}
}

func (r *run) drain(m *box) {
	for {
		before := r.marks()
		d, err := m.TryAccept()
		if errors.Is(err, mailbox.ErrEmpty) {
			return
		}
		require.NoError(r, err)
		r.consume(r.borrow(d, &before))
		require.NoError(r, d.Ack())
	}
}

// checkMessages allows the loss of what killed receivers had in hand, and of so many more.
func (r *run) checkMessages(more int64) {
	lost, unwanted := r.balance()
	for _, n := range r.doubt {
		more += n
	}
	require.LessOrEqual(r, int64(len(lost)), more, "lost, among others: %v", lost[:min(len(lost), 20)])
	require.Empty(r, unwanted, "these arrived though their sends failed")
}

// size is mostly small, often near the largest frame, and now and then of many segments.
func (w *worker) size() int {
	switch n := w.IntN(64); {
	case n == 0:
		return w.IntN(300_000)
	case n < 8:
		return 4000 + w.IntN(200)
	}
	return w.IntN(400)
}

// compose returns new messages, and the id of the first.
func (w *worker) compose(n int) (first uint64, batch [][]byte) {
	first = w.lastID.Add(uint64(n)) - uint64(n) + 1
	for i := range uint64(n) {
		w.fates[first+i].from.Store(int32(w.index))
		batch = append(batch, audit.Payload(first+i, w.size()))
	}
	return first, batch
}

// account notes that the first sent of n messages went.
func (w *worker) account(first uint64, n, sent int) bool {
	for i := range n {
		outcome := int32(refused)
		if i < sent {
			outcome = acknowledged
		}
		w.fates[first+uint64(i)].outcome.Store(outcome)
	}
	w.messages.Add(int64(sent))
	return sent > 0
}

// succeeded reports whether err is nil, and insists that otherwise it is a timeout
// or one of the excuses.
func succeeded(err error, excuses ...error) bool {
	excused := slices.ContainsFunc(append(excuses, context.DeadlineExceeded), func(e error) bool { return errors.Is(err, e) })
	insist(err == nil || excused, "unexpected error: %v", err)
	return err == nil
}

func count(ok bool) int {
	if ok {
		return 1
	}
	return 0
}

func inherited() *box { return proctest.Must(mailbox.Inherit[[]byte](objectName)) }

// backlogMost keeps an unbounded mailbox from filling the disk, but overflows its pipe.
const backlogMost = 500

func sender(w *worker) func() bool {
	m := proctest.Must(mailbox.TryOpen[[]byte](objectName, mailbox.Dir(w.dir)))
	return func() bool {
		stats := proctest.Must(m.Stats())
		if stats.Len > backlogMost {
			time.Sleep(time.Millisecond)
			return false
		}
		ctx, cancel := w.patience()
		defer cancel()
		switch w.IntN(8) {
		case 0:
			id, batch := w.compose(1 + w.IntN(20))
			sent, err := m.SendBatch(ctx, batch)
			insist(succeeded(err) == (sent == len(batch)), "%d of %d went, with error %v", sent, len(batch), err)
			return w.account(id, len(batch), sent)
		case 1:
			id, batch := w.compose(1)
			return w.account(id, 1, count(succeeded(m.TrySend(batch[0]), mailbox.ErrFull)))
		}
		id, batch := w.compose(1)
		return w.account(id, 1, count(succeeded(m.Send(ctx, batch[0]))))
	}
}

func receiver(w *worker) func() bool {
	m := inherited()
	return func() bool {
		ctx, cancel := w.patience()
		defer cancel()
		into, before := make([][]byte, max(1, w.IntN(16)-10)), w.marks()
		w.seat.atRisk.Store(int64(len(into)))
		n, err := m.ReceiveBatch(ctx, into)
		for _, p := range into[:n] {
			id := proctest.Must(audit.Identify(p))
			w.inOrder(id, &before)
			w.consume(id)
		}
		w.seat.atRisk.Store(0)
		return succeeded(err)
	}
}

// borrow checks a delivery, and returns its id.
func (l *ledger) borrow(d *mailbox.Delivery[[]byte], before *marks) uint64 {
	id := proctest.Must(audit.Identify(d.Value))
	f := &l.fates[id]
	if d.Attempt == 1 {
		l.inOrder(id, before)
	}
	last, holder := f.attempt.Swap(int32(d.Attempt)), f.borrower.Swap(0)
	insist(int(last) < d.Attempt, "message %d came as attempt %d after attempt %d", id, d.Attempt, last)
	insist(holder <= 0 || l.seats[holder%crewMost].life.Load() != holder/crewMost, "message %d is on loan to two", id)
	insist(f.consumed.Load() == 0, "message %d came again after its Ack", id)
	return id
}

// A borrower puts nothing at risk: what it takes must come back if it is killed.
func borrower(w *worker) func() bool {
	m := inherited()
	var held []*mailbox.Delivery[[]byte]
	return func() bool {
		ctx, cancel := w.patience()
		defer cancel()
		before := w.marks()
		d, err := m.Accept(ctx)
		if !succeeded(err) {
			return false
		}
		w.fates[w.borrow(d, &before)].borrower.Store(w.life*crewMost + int64(w.index))
		for held = append(held, d); len(held) > w.IntN(4); held = held[1:] {
			id := proctest.Must(audit.Identify(held[0].Value)) // it must not change while on loan
			if w.IntN(8) == 0 {
				w.fates[id].borrower.Store(0)
				proctest.Check(held[0].Requeue())
				continue
			}
			w.fates[id].borrower.Store(settling)
			proctest.Check(held[0].Ack())
			w.consume(id)
		}
		return true
	}
}

func caller(w *worker) func() bool {
	m := proctest.Must(mailbox.TryOpen[[]byte](objectName, mailbox.Dir(w.dir)))
	return func() bool {
		ctx, cancel := w.patience()
		defer cancel()
		id, batch := w.compose(1)
		reply, err := mailbox.Call[[]byte](ctx, m, batch[0])
		if !succeeded(err, mailbox.ErrPeerDied) {
			return false
		}
		insist(proctest.Must(audit.Identify(reply)) == ^id && len(reply) == len(batch[0]), "call %d got another's reply", id)
		w.fates[id].outcome.Store(acknowledged)
		w.calls.Add(1)
		return true
	}
}

// A server also handles a sender's plain messages. Only those may come twice,
// since Serve settles them after the handler has returned.
func server(w *worker) func() bool {
	m := inherited()
	return func() bool {
		panic(mailbox.Serve(context.Background(), m, 3, func(_ context.Context, p []byte) ([]byte, error) {
			id, err := audit.Identify(p)
			if err == nil && w.fates[id].from.Load() < callers && w.fates[id].consumed.Add(1) > 1 {
				err = fmt.Errorf("call %d ran twice", id)
			}
			if err != nil {
				go panic(err) // out of reach of Serve's recover
				return nil, err
			}
			w.fates[id].borrower.Store(settling)
			w.seat.rounds.Add(1)
			return audit.Payload(^id, len(p)), nil
		}))
	}
}

// callers is how many of the first seats in the crew of servers make calls.
const callers = 2
