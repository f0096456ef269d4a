package storm

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"runtime"

	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
	"github.com/pipepost/pipepost/internal/proof/storm/audit"
	"github.com/pipepost/pipepost/link"
	"github.com/pipepost/pipepost/mailbox"
)

var nameStorms = []storm{
	{"creators", []job{creator, creator, creator, visitor}, func(r *run) func() {
		return func() { require.NoError(r, proctest.Must(takeName(r.dir, 0)).Close()) }
	}},
	{"processes", []job{correspondent, correspondent, correspondent}, prepareHub},
	{"dialers", []job{dialer, dialer}, prepareListener},
}

// takeName takes the name as one of the kinds of object that end with their owner.
func takeName(dir string, kind int) (io.Closer, error) {
	switch kind {
	case 0:
		return mailbox.Create[[]byte](objectName, 1, mailbox.Dir(dir))
	case 1:
		return mailbox.Register[[]byte](objectName, 1, mailbox.Dir(dir))
	}
	return link.Listen(objectName, link.Dir(dir))
}

func creator(w *worker) func() bool {
	return func() bool {
		object, err := takeName(w.dir, w.IntN(3))
		if !succeeded(err, fs.ErrExist) {
			return false
		}
		total := w.hold(w.index, 1)
		insist(total == 1, "%d processes have the name", total)
		runtime.Gosched()
		w.hold(w.index, -1)
		return succeeded(object.Close())
	}
}

// A visitor must find a whole mailbox or none, whatever its creators are at.
func visitor(w *worker) func() bool {
	return func() bool {
		m, err := mailbox.TryOpen[[]byte](objectName, mailbox.Dir(w.dir))
		if succeeded(err, fs.ErrNotExist, mailbox.ErrMismatch) {
			defer m.Close()
			for succeeded(m.Send(context.Background(), nil), mailbox.ErrGone) { // the second waits for the end
			}
		}
		return true
	}
}

// host receives in the test's process, and at the end waits for all that was sent.
func (r *run) host(object io.Closer, receive func(context.Context) ([]byte, error)) func() {
	ended := make(chan error, 1)
	go func() {
		defer close(ended)
		for {
			before := r.marks()
			p, err := receive(r.Context())
			if err != nil {
				ended <- err
				return
			}
			id := proctest.Must(audit.Identify(p))
			r.inOrder(id, &before)
			r.consume(id)
		}
	}()
	r.Cleanup(func() {
		for range ended {
		}
	})
	return func() {
		r.until(func() error {
			if lost, _ := r.balance(); len(lost) > 0 && len(ended) == 0 {
				return fmt.Errorf("%d messages were lost", len(lost))
			}
			return nil
		})
		require.NoError(r, object.Close())
		require.ErrorIs(r, <-ended, fs.ErrClosed)
		r.checkMessages(0)
	}
}

func prepareHub(r *run) func() {
	hub := proctest.Must(mailbox.Register[[]byte](objectName, 4, mailbox.Dir(r.dir)))
	return r.host(hub, func(ctx context.Context) ([]byte, error) {
		p, _, err := hub.Receive(ctx)
		return p, err
	})
}

// A correspondent takes the name that the last in its seat had, so its messages
// must follow that one's.
func correspondent(w *worker) func() bool {
	p := proctest.Must(mailbox.Register[[]byte](fmt.Sprint("seat-", w.index), 1, mailbox.Dir(w.dir)))
	return func() bool {
		ctx, cancel := w.patience()
		defer cancel()
		id, batch := w.compose(1)
		return w.account(id, 1, count(succeeded(p.Send(ctx, objectName, batch[0]))))
	}
}

func prepareListener(r *run) func() {
	listener := proctest.Must(link.Listen(objectName, link.Dir(r.dir)))
	return r.host(listener, func(ctx context.Context) (p []byte, err error) {
		for {
			l, err := listener.Accept(ctx)
			if err != nil {
				return nil, err
			}
			err = errors.Join(l.Receive(ctx, &p), l.Close())
			if !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) { // else its dialer was killed
				return p, err
			}
		}
	})
}

func dialer(w *worker) func() bool {
	return func() bool {
		l := proctest.Must(link.Dial(context.Background(), objectName, link.Dir(w.dir)))
		defer l.Close()
		id, batch := w.compose(1)
		return w.account(id, 1, count(succeeded(l.Send(context.Background(), batch[0]))))
	}
}
