// Package link joins two processes by a two-way message channel on nothing but
// two pipes, and hands links, mailboxes and locks to child processes.
//
// On the wire a message is a 4-byte big-endian length and then one msgpack
// value, so the other side can be written in any language. A link shares no
// memory and checks all that it reads, so it suits a peer that is not trusted.
// For more speed, many senders or a set capacity, use package mailbox.
package link

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"reflect"
	"sync"

	"github.com/pipepost/pipepost/internal/codec"
	"github.com/pipepost/pipepost/internal/errs"
	"github.com/pipepost/pipepost/internal/handoff"
	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/sys"
)

// ErrTooLarge says that a message is over MaxSize.
var ErrTooLarge = errs.TooLarge

// A DecodeError reports a message that is malformed or does not fit its target.
// The message is consumed. Its field Raw has the message as msgpack, and its
// field Err has the cause.
type DecodeError = codec.DecodeError

// An Option changes a default.
type Option func(*config)

type config struct {
	dir     string
	perm    fs.FileMode
	maxSize int
}

// Dir sets the directory of names. The default is $PIPEPOST_DIR, or else
// /tmp/pipepost-<uid>, which on macOS is under /var/tmp.
func Dir(path string) Option { return func(c *config) { c.dir = path } }

// Perm sets who may dial a listener, whatever the umask. The default is 0600.
func Perm(mode fs.FileMode) Option { return func(c *config) { c.perm = mode } }

// MaxSize sets the largest message that this end sends or receives, from 1 byte
// to 1 GiB. The default is 64 MiB. A string or []byte counts by its length, and
// any other value by the length of its encoding.
func MaxSize(bytes int) Option { return func(c *config) { c.maxSize = bytes } }

func configure(opts []Option) (config, error) {
	c := config{perm: names.Private, maxSize: codec.DefaultMaxSize}
	for _, opt := range opts {
		opt(&c)
	}
	return c, codec.CheckMaxSize(c.maxSize)
}

type packer = handoff.Packer

// A Link is one end of a two-way message channel. It is safe for concurrent use.
type Link struct {
	packer
	name    string
	maxSize int
	bad     error // why the options given to New cannot be used

	r       io.ReadCloser
	w       io.WriteCloser
	in, out *direction
	inbox   inbox  // under in
	frame   []byte // under out

	closeSend, closeAll func() error
}

// New makes a link on any reader and writer, such as a child's standard input and
// output, or a socket given as both. The link closes them. [Start] refuses it.
//
// On a stream that has no deadlines, contexts still fire, but a goroutine may stay
// blocked in the stream, and a cancelled Send may still arrive.
func New(r io.ReadCloser, w io.WriteCloser, opts ...Option) *Link {
	c, err := configure(opts)
	l := &Link{maxSize: c.maxSize, bad: err, r: r, w: w, in: reading(r), out: writing(w)}
	l.packer = func(handoff.Launch) (handoff.Parcel, error) {
		return handoff.Parcel{}, errs.Invalid("a link from New cannot move to a child")
	}
	l.closeSend, l.closeAll = sync.OnceValue(l.shutWriter), sync.OnceValue(l.shut)
	return l
}

// Pipe returns the two ends of a link. Keep one, and give the other to [Start].
func Pipe(opts ...Option) (a, b *Link, err error) {
	c, err := configure(opts)
	if err != nil {
		return nil, nil, errs.Op("pipe", "", err)
	}
	aIn, bOut, err := sys.Pipe()
	if err != nil {
		return nil, nil, errs.Op("pipe", "", err)
	}
	bIn, aOut, err := sys.Pipe()
	if err != nil {
		sys.Close(aIn, bOut)
		return nil, nil, errs.Op("pipe", "", err)
	}
	return onPipes("", aIn.File("link"), aOut.File("link"), c.maxSize), onPipes("", bIn.File("link"), bOut.File("link"), c.maxSize), nil
}

func onPipes(name string, r, w *os.File, maxSize int) *Link {
	l := New(r, w, MaxSize(maxSize))
	l.name = name
	l.packer = func(handoff.Launch) (handoff.Parcel, error) { return l.pack(r, w) }
	return l
}

// CloseSend ends this end's sending: the peer gets io.EOF after the messages
// already sent. A Send in progress, and any later one, gives fs.ErrClosed. It uses
// the writer's CloseWrite if there is one. Calling it again does nothing.
func (l *Link) CloseSend() error { return errs.Op("close", l.name, l.closeSend()) }

func (l *Link) shutWriter() error {
	if l.out.why(context.Background()) != nil { // Close came first
		return nil
	}
	l.out.end()
	if half, ok := l.w.(interface{ CloseWrite() error }); ok {
		return ignoreClosed(half.CloseWrite())
	}
	return ignoreClosed(l.w.Close())
}

// Close closes both directions. Waiting calls give fs.ErrClosed, and the peer gets
// io.EOF after the messages already sent. Closing again does nothing.
func (l *Link) Close() error { return errs.Op("close", l.name, l.closeAll()) }

func (l *Link) shut() error {
	l.in.end()
	l.out.end()
	err := ignoreClosed(l.w.Close())
	if t := reflect.TypeOf(l.r); t.Comparable() && any(l.r) == any(l.w) {
		return err
	}
	return errors.Join(err, ignoreClosed(l.r.Close()))
}

func ignoreClosed(err error) error {
	if errors.Is(err, fs.ErrClosed) {
		return nil
	}
	return err
}
