package tokens

// A FIFO loses its bytes when its last descriptor closes, so whether it must be
// filled depends on who has it open, not on whether it exists.
//
// Invariants:
//   - Every party, a script included, has the FIFO open for writing. A FIFO
//     with no writer and no bytes is therefore unused, and any other is in use,
//     even if all its tokens are out.
//   - An opener is only a reader until it holds the FIFO's lock, and it is a
//     writer, with the FIFO filled, before it unlocks. So one opener fills.
//
// An opener that dies before it is a writer leaves nothing. One that dies
// between that and the fill leaves the FIFO unused, unless the next opener looks
// before the kernel has closed the descriptor: then it counts as having died
// with every token. On Linux the fill is a single write.

import (
	"os"

	"github.com/pipepost/pipepost/internal/sys"
)

// Max is the most tokens that a pipe can start with.
const Max = sys.MaxTokens

// New makes a pipe and fills it. Where the system needs one for Reopen, the pipe has
// a Path until it is closed.
func New(fill []byte) (*Pipe, error) {
	r, path, err := sys.TokenPipe()
	if err != nil {
		return nil, err
	}
	defer sys.Close(r)
	p, err := joinAndFill(r, path, fill)
	if err == nil {
		p.temporary = path != ""
	} else if path != "" {
		_ = os.Remove(path)
	}
	return p, err
}

// Open opens the FIFO at path, which it makes if it is missing and fills if it
// is unused. The path "" makes a pipe.
func Open(path string, fill []byte) (p *Pipe, err error) {
	if path == "" {
		if p, err = New(fill); err == nil {
			p.removeTemporary() // many programs exit without closing a lock
		}
		return p, err
	}
	if err := sys.MakeFIFO(path); err != nil {
		return nil, err
	}
	r, err := sys.OpenFIFO(path, sys.Read)
	if err != nil {
		return nil, err
	}
	defer sys.Close(r)
	err = r.WithFIFOLocked(path, func() error {
		unused, err := r.AtEOF(path)
		if err != nil {
			return err
		}
		if !unused {
			fill = nil
		}
		p, err = joinAndFill(r, path, fill)
		return err
	})
	return p, err
}

func joinAndFill(r sys.FD, path string, fill []byte) (*Pipe, error) {
	if len(fill) == 0 {
		return Join(r, path)
	}
	// A page is reused only once it is read to its end. Without this slack a
	// token that was just taken might not fit back in.
	if err := r.ReservePipe(len(fill) + os.Getpagesize() - 1); err != nil {
		return nil, err
	}
	p, err := Join(r, path)
	if err != nil {
		return nil, err
	}
	if err := p.Put(fill...); err != nil {
		p.Close()
		return nil, err
	}
	return p, nil
}
