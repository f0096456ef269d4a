// Package tokens keeps bytes in a pipe: reading one takes a token, and writing
// one gives it back.
//
// Invariants:
//   - A Pipe has its own non-blocking open file, so no other process can make
//     it block. That file reads and writes, so it never meets EOF or EPIPE.
//   - One goroutine at a time sleeps on a Pipe, and the read deadline is its
//     alone. The others queue for that turn on a channel.
//   - A take that fails has read nothing.
//
// A process that dies between a take and a put takes the bytes with it. One
// that dies while it waits leaves nothing behind.
package tokens

import (
	"context"
	"errors"
	"os"
	"runtime"
	"time"

	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/race"
	"github.com/pipepost/pipepost/internal/sys"
)

// A Pipe is one party's access to a pipe of tokens. Its methods may run
// concurrently, except for Close: a [Gate] keeps that apart from the rest.
type Pipe struct {
	FD   sys.FD
	Path string // of the FIFO, if that is known

	temporary bool // this party must remove Path
	file      *os.File
	id        uint64
	turn      chan struct{}
}

// Adopt takes over fd, which must be open for reading and writing, and whose
// mode nobody else may change. It closes fd on error.
func Adopt(fd sys.FD, path string) (*Pipe, error) {
	info, err := fd.Stat()
	if err = errors.Join(err, fd.SetBlocking(false)); err != nil {
		sys.Close(fd)
		return nil, err
	}
	p := &Pipe{FD: fd, Path: path, file: fd.File("tokens"), id: info.Ino, turn: make(chan struct{}, 1)}
	// This is the only sign that the poller had no room for the file.
	if err := p.file.SetReadDeadline(time.Time{}); err != nil {
		p.Close()
		return nil, err
	}
	return p, nil
}

// Join opens the pipe that fd is an end of, and leaves fd as it is. The pipe's path
// is "" if it is not known, which only Linux can do without.
func Join(fd sys.FD, path string) (*Pipe, error) {
	own, err := fd.ReopenPipe(path, sys.ReadWrite)
	if err != nil {
		return nil, err
	}
	return Adopt(own, path)
}

// Reopen returns an open file of its own on the pipe, or errors.ErrUnsupported if the
// system needs a path for that and none leads to the pipe.
func (p *Pipe) Reopen(access sys.Access) (sys.FD, error) {
	defer runtime.KeepAlive(p)
	return p.FD.ReopenPipe(p.Path, access)
}

// Close gives up this party's access.
func (p *Pipe) Close() {
	p.removeTemporary()
	_ = p.file.Close()
}

func (p *Pipe) removeTemporary() {
	if p.temporary {
		_ = os.Remove(p.Path)
		p.Path, p.temporary = "", false
	}
}

// Put writes b and never waits. If b is longer than [sys.PipeBuf], the caller
// must know that it fits, or only a part of it may be written.
func (p *Pipe) Put(b ...byte) error {
	race.Release(p.id)
	ok, err := p.FD.TryWrite(b)
	runtime.KeepAlive(p) // collecting the file would close FD
	if err == nil && !ok {
		return errs.Invalid("the pipe is full")
	}
	return err
}

// Take waits for one byte.
func (p *Pipe) Take(ctx context.Context) (byte, error) {
	var b [1]byte
	_, err := p.Read(ctx, b[:])
	return b[0], err
}

// Read waits until the pipe holds something, and takes as much as fits in b.
func (p *Pipe) Read(ctx context.Context, b []byte) (n int, err error) {
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	try := func() (_ bool, err error) {
		n, err = p.FD.TryRead(b)
		return n > 0, err
	}
	ok, err := try()
	if !ok && err == nil {
		err = p.Await(ctx, try)
	}
	race.Acquire(p.id)
	runtime.KeepAlive(p)
	return n, err
}

// Await waits for its turn and calls done, and calls it again whenever the
// empty pipe has been written to, until it reports true or an error.
func (p *Pipe) Await(ctx context.Context, done func() (bool, error)) error {
	conn, err := p.file.SyscallConn()
	if err != nil {
		return err
	}
	select {
	case p.turn <- struct{}{}:
		defer func() { <-p.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}

	expired := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		_ = p.file.SetReadDeadline(time.Unix(1, 0))
		close(expired)
	})
	waitErr := conn.Read(func(uintptr) (ok bool) {
		ok, err = done()
		return ok || err != nil
	})
	if !stop() {
		<-expired // or the deadline could land in the next goroutine's turn
		_ = p.file.SetReadDeadline(time.Time{})
	}
	switch {
	case errors.Is(waitErr, os.ErrDeadlineExceeded):
		return ctx.Err()
	case waitErr != nil:
		return waitErr
	}
	return err
}
