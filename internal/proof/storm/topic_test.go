package storm

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/proof/storm/audit"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/mailbox"
)

var (
	byReference = mailbox.ByReference()
	audience    = []job{publisher, publisher, subscriber(), subscriber(mailbox.Lossy()), subscriber(mailbox.Lossy(), mailbox.Replay(3))}
	inPlace     = []job{filler, filler, examiner, examiner}
)

var topicStorms = []storm{
	{"topic-1", audience, prepareTopic(1)},
	{"topic-by-reference-4", audience, prepareTopic(4, byReference)},
	{"topic-persistent-64", audience, prepareTopic(64, byReference, mailbox.Persistent())},
	{"topic-unbounded", []job{publisher, subscriber(), subscriber()}, prepareTopic(mailbox.Unbounded, byReference)},
	{"in-place-0", inPlace, prepareBuffers(mailbox.Rendezvous)},
	{"in-place-4", inPlace, prepareBuffers(4)},
}

// prepareTopic has the test subscribe too. It is never killed, and so gives every message its rank.
func prepareTopic(capacity int, opts ...mailbox.Option) func(*run) func() {
	return func(r *run) func() {
		t, err := mailbox.CreateTopic[[]byte](objectName, capacity, append(slices.Clip(opts), mailbox.Dir(r.dir))...)
		require.NoError(r, err)
		witness, err := t.Subscribe()
		require.NoError(r, err)
		var verdict error
		ended := make(chan struct{})
		go func() {
			defer close(ended)
			verdict = r.rankAll(witness)
		}()
		closeAll := func() {
			_, _ = witness.Close(), t.Close()
			<-ended
		}
		r.Cleanup(closeAll)
		return func() {
			n, err := t.Subscribers()
			require.NoError(r, err)
			require.Equal(r, 1, n, "the dead are counted")
			// These push out what is kept for replay, and nobody who is dead may hold them up.
			for range capacity + 1 {
				require.NoError(r, t.Publish(proctest.Context(r), audit.Payload(r.lastID.Add(1), 0)))
			}
			require.NoError(r, t.Seal())
			<-ended
			require.Equal(r, io.EOF, verdict)
			r.checkMessages(0)
			r.awaitSpace()
			require.NoError(r, mailbox.Remove(objectName, mailbox.Dir(r.dir)))
			closeAll()
		}
	}
}

func (l *ledger) rankAll(s *mailbox.Subscription[[]byte]) error {
	for rank := int64(1); ; rank++ {
		p, err := s.Receive(context.Background())
		if err != nil {
			return err
		}
		id, err := audit.Identify(p)
		if err != nil {
			return err
		}
		before := l.marks()
		l.inOrder(id, &before)
		l.consume(id)
		l.fates[id].rank.Store(rank)
	}
}

// awaitSpace waits until the files are as small as if nothing were in them.
func (r *run) awaitSpace() {
	if sys.Portable { // where a file never gives space back
		return
	}
	r.until(func() error {
		for file, most := range map[string]int64{names.DataFile: 256 << 10, names.BuffersFile: 16 << 10} {
			var info syscall.Stat_t
			if syscall.Stat(filepath.Join(r.dir, objectName, file), &info) == nil && info.Blocks*512 > most {
				return fmt.Errorf("the file %s still takes %d bytes", file, info.Blocks*512)
			}
		}
		return nil
	})
}

var errChangedItsMind = errors.New("the function failed on purpose")

// fill returns a function that writes p, and now and then fails.
func (w *worker) fill(p []byte) func([]byte) error {
	return func(into []byte) error {
		if copy(into, p); w.IntN(16) == 0 {
			return errChangedItsMind
		}
		return nil
	}
}

// examine returns the id of bytes that lie in place. Now and then it gives others time to spoil them.
func (w *worker) examine(p []byte) uint64 {
	id := proctest.Must(audit.Identify(p))
	if w.IntN(4) == 0 {
		time.Sleep(time.Duration(w.IntN(500)) * time.Microsecond)
	}
	insist(proctest.Must(audit.Identify(p)) == id, "message %d changed under its reader", id)
	return id
}

func publisher(w *worker) func() bool {
	t := proctest.Must(mailbox.OpenTopic[[]byte](context.Background(), objectName, mailbox.Dir(w.dir)))
	return func() bool {
		ctx, cancel := w.patience()
		defer cancel()
		id, batch := w.compose(1)
		switch p := batch[0]; w.IntN(4) {
		case 0:
			return w.account(id, 1, count(succeeded(t.TryPublish(p), mailbox.ErrFull)))
		case 1:
			return w.account(id, 1, count(succeeded(t.Publish(ctx, p))))
		default:
			return w.account(id, 1, count(succeeded(t.PublishInPlace(ctx, len(p), w.fill(p)), errChangedItsMind)))
		}
	}
}

// A subscriber checks that each message follows the last in the witness's order, but for those that it missed.
func subscriber(opts ...mailbox.Option) job {
	return func(w *worker) func() bool {
		s := proctest.Must(mailbox.Subscribe[[]byte](context.Background(), objectName, append(slices.Clip(opts), mailbox.Dir(w.dir))...))
		var offset int64 // of a rank from the count of messages that it has had or missed
		had := int64(0)
		return func() bool {
			ctx, cancel := w.patience()
			defer cancel()
			var id uint64
			var err error
			if w.IntN(2) == 0 {
				err = s.ReceiveInPlace(ctx, func(p []byte) error { id = w.examine(p); return nil })
			} else if p, failure := s.Receive(ctx); failure == nil {
				id = proctest.Must(audit.Identify(p))
			} else {
				err = failure
			}
			if !succeeded(err) {
				return false
			}
			for w.fates[id].rank.Load() == 0 {
				time.Sleep(50 * time.Microsecond)
			}
			now := w.fates[id].rank.Load() - had - int64(s.Missed())
			insist(had == 0 || now == offset, "message %d is %d places from where it should be", id, now-offset)
			insist(len(opts) > 0 || s.Missed() == 0, "a subscriber that is not lossy missed %d", s.Missed())
			offset, had = now, had+1
			return true
		}
	}
}

// prepareBuffers is prepareBox for a mailbox that must give all its buffers back.
func prepareBuffers(capacity int) func(*run) func() {
	return func(r *run) func() {
		r.emptied = func(m *box) {
			// Space is given back by a handle that is in use.
			require.Equal(r, errChangedItsMind, m.SendInPlace(r.Context(), 1, func([]byte) error { return errChangedItsMind }))
			r.awaitSpace()
		}
		return prepareBox(capacity, false, byReference)(r)
	}
}

func filler(w *worker) func() bool {
	m := proctest.Must(mailbox.TryOpen[[]byte](objectName, mailbox.Dir(w.dir)))
	return func() bool {
		ctx, cancel := w.patience()
		defer cancel()
		id, batch := w.compose(1)
		return w.account(id, 1, count(succeeded(m.SendInPlace(ctx, len(batch[0]), w.fill(batch[0])), errChangedItsMind)))
	}
}

// An examiner puts nothing at risk: like a borrower's, its message must come back if it is killed.
func examiner(w *worker) func() bool {
	m := inherited()
	return func() bool {
		ctx, cancel := w.patience()
		defer cancel()
		var id uint64
		err := m.ReceiveInPlace(ctx, func(p []byte) error {
			if id = w.examine(p); w.IntN(8) == 0 {
				return errChangedItsMind
			}
			w.fates[id].borrower.Store(settling)
			return nil
		})
		if err == nil {
			w.consume(id)
		}
		return succeeded(err, errChangedItsMind)
	}
}
