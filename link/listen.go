package link

import (
	"bytes"
	"cmp"
	"context"
	"io/fs"
	"os"
	"sync"
	"time"

	"github.com/pipepost/pipepost/internal/block"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/fault"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/object"
	"github.com/pipepost/pipepost/internal/peer"
	"github.com/pipepost/pipepost/internal/sys"
)

// Invariants of the handshake:
//   - A listener is an object whose FIFO, the door, only it reads. So a door with
//     no reader means a dead listener, whose name is free.
//   - The dialer makes two FIFOs in a draft directory, holds its ends, and writes
//     the draft's name to the door in one indivisible knock.
//   - The listener opens the other ends and writes one byte. Only then does the
//     dialer drop the spare ends that kept it from seeing a false end of file.
//   - The dialer removes the draft. If it dies first, a sweep does.

const (
	knockSize = 64
	// backlog is how many links may wait for Accept before Dial waits too.
	backlog = 128
)

// A Listener lets unrelated processes make links to this one, by name.
type Listener struct {
	h       *object.Handle
	door    *os.File
	maxSize int

	arrivals chan arrival
	closing  chan struct{}
	close    func()
}

type arrival struct {
	link *Link
	err  error
}

// Listen takes a name, until Close or death. A name in use gives fs.ErrExist.
func Listen(name string, opts ...Option) (*Listener, error) {
	l, err := listen(name, opts)
	return l, errs.Op("listen on", name, err)
}

func join(name string, opts []Option) (*peer.Bell, config, error) {
	c, err := configure(opts)
	if err := cmp.Or(err, names.Check(name)); err != nil {
		return nil, c, err
	}
	bell, err := object.Join(c.dir, c.perm)
	return bell, c, err
}

func listen(name string, opts []Option) (*Listener, error) {
	bell, c, err := join(name, opts)
	if err != nil {
		return nil, err
	}
	defer bell.Leave()
	h, err := object.Create(bell, name, block.Settings{Kind: block.Listener, Flags: block.Owned | block.HasPipe, Perm: c.perm}, nil)
	if err != nil {
		return nil, err
	}
	door, err := h.PipeOut.Dup()
	if err != nil {
		h.Close()
		return nil, err
	}
	l := &Listener{h: h, door: door.File(name), maxSize: c.maxSize, arrivals: make(chan arrival, backlog), closing: make(chan struct{})}
	go l.answerDoor()
	l.close = sync.OnceFunc(func() {
		close(l.closing)
		_ = l.door.Close()
		for a := range l.arrivals {
			a.discard()
		}
		h.Close()
	})
	return l, nil
}

func (a arrival) discard() {
	if a.link != nil {
		_ = a.link.Close()
	}
}

func (l *Listener) answerDoor() {
	defer close(l.arrivals)
	var knock [knockSize]byte
	for {
		n, err := l.door.Read(knock[:])
		if err != nil {
			return
		}
		draft := string(bytes.TrimRight(knock[:n], "\x00"))
		link, err := l.admit(draft)
		if sys.OutOfDescriptors(err) {
			l.arrivals <- arrival{err: err}
		}
		for sys.OutOfDescriptors(err) { // the dialer is still waiting
			select {
			case <-l.closing:
				return
			case <-time.After(retryInterval):
			}
			link, err = l.admit(draft)
		}
		// Any other error says that the dialer gave up, or the knock was not one.
		if err == nil {
			l.arrivals <- arrival{link: link} // Close drains it
		}
	}
}

const retryInterval = 200 * time.Millisecond

func (l *Listener) admit(draft string) (*Link, error) {
	if _, ok := names.DraftAuthor(draft); !ok {
		return nil, fs.ErrInvalid
	}
	dir, err := l.h.Bell.Root.FD.OpenDir(draft)
	if err != nil {
		return nil, err
	}
	defer sys.Close(dir)
	r, w, err := openEnds(dir, names.PipeFile, names.ReturnFile)
	if err != nil {
		return nil, err
	}
	fault.Point("dial.admitted")
	if _, err := w.TryWrite([]byte{0}); err != nil {
		sys.Close(r, w)
		return nil, err
	}
	fault.Point("dial.answered")
	return onPipes(l.h.Name, r.File("link"), w.File("link"), l.maxSize), nil
}

// openEnds opens one FIFO of a draft for reading and the other for writing.
func openEnds(dir sys.FD, in, out string) (r, w sys.FD, err error) {
	if r, err = dir.Open(in, sys.Read); err != nil {
		return sys.None, sys.None, err
	}
	w, err = dir.Open(out, sys.Write)
	for _, fd := range []sys.FD{r, w} {
		if info, _ := fd.Stat(); err == nil && !info.FIFO {
			err = fs.ErrInvalid
		}
	}
	if err != nil {
		sys.Close(r, w)
		return sys.None, sys.None, err
	}
	return r, w, nil
}

// Accept waits for the next link. It gives ctx's error if that ends first, and
// fs.ErrClosed after Close. If the dialer has died, its link gives what it sent
// and then io.EOF.
func (l *Listener) Accept(ctx context.Context) (*Link, error) {
	a := arrival{err: ctx.Err()}
	if a.err == nil {
		select {
		case next, open := <-l.arrivals:
			if a = next; !open {
				a.err = fs.ErrClosed
			}
		case <-ctx.Done():
			a.err = ctx.Err()
		}
	}
	return a.link, errs.Op("accept on", l.h.Name, a.err)
}

// Close frees the name and closes the links that were not accepted. Those that
// were stay open. Closing again does nothing.
func (l *Listener) Close() error {
	l.close()
	return nil
}
