package pipelock

import (
	"errors"
	"runtime"

	"github.com/pipepost/pipepost/internal/handoff"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/internal/tokens"
)

// A newline is the one byte that any shell's read builtin takes by itself.
const token = '\n'

type packer = handoff.Packer

// A handle is what the three types have in common.
type handle struct {
	packer
	name  string // the path or the key, for errors
	gate  *tokens.Gate
	pipes []*tokens.Pipe
}

func newHandle(kind, name string, note []byte, pipes ...*tokens.Pipe) handle {
	h := handle{name: name, gate: tokens.NewGate(), pipes: pipes}
	h.packer = func(handoff.Launch) (handoff.Parcel, error) {
		parcel := handoff.Parcel{Kind: kind, Note: note}
		err := h.gate.Do(func() error {
			for _, p := range pipes {
				// Through a duplicate, the child could make our reads block, so that is the last resort.
				fd, err := p.Reopen(sys.ReadWrite)
				if errors.Is(err, errors.ErrUnsupported) {
					fd, err = p.FD.Dup()
				}
				runtime.KeepAlive(p)
				if err != nil {
					sys.Close(parcel.Files...)
					return err
				}
				parcel.Files = append(parcel.Files, fd)
			}
			return nil
		})
		return parcel, err
	}
	return h
}

func inherit(kind, key string) (handle, []byte, error) {
	fds, note, err := handoff.Take(key, kind)
	if err != nil {
		return handle{}, nil, err
	}
	var pipes []*tokens.Pipe
	for i, fd := range fds {
		p, err := tokens.Adopt(fd, "")
		if err != nil {
			closeAll(pipes)
			sys.Close(fds[i+1:]...)
			return handle{}, nil, err
		}
		pipes = append(pipes, p)
	}
	return newHandle(kind, key, note, pipes...), note, nil
}

func (h *handle) close() error {
	return h.gate.Close(func() error {
		closeAll(h.pipes)
		return nil
	})
}

func closeAll(pipes []*tokens.Pipe) {
	for _, p := range pipes {
		p.Close()
	}
}
