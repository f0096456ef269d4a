package rpc

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"sync"

	"github.com/pipepost/pipepost/internal/names"
	"github.com/pipepost/pipepost/internal/sys"
	"github.com/pipepost/pipepost/mailbox"
)

// Invariants:
//   - A call is sent again only after mailbox.ErrGone, which says that no server
//     took it and that none will.
//   - A server that is stopping still answers the calls that it has taken. So a
//     connection to it is closed only when its last call has returned.

// A Client calls the service that has a name. It is safe for concurrent use.
type Client struct {
	config
	name    string
	invalid error // why the options cannot be used

	open       context.Context // until Close
	markClosed context.CancelFunc
	connecting chan struct{} // full while one call waits for the service on behalf of all

	mu      sync.Mutex
	current *connection
	all     map[*connection]bool
}

// A connection leads to one run of a service.
type connection struct {
	endpoint
	calls int // guarded by the client's mu
}

// NewClient returns a client of the named service. It connects when it is first
// used. A call waits, under its context, for the service to be there, and follows
// it across restarts. A call that no server took is sent again, and one that may
// have run gives [mailbox.ErrPeerDied].
func NewClient(name string, opts ...Option) *Client {
	config, err := configure(opts)
	c := &Client{config: config, name: name, invalid: err, connecting: make(chan struct{}, 1), all: map[*connection]bool{}}
	c.open, c.markClosed = context.WithCancel(context.Background())
	return c
}

// Close ends the client's calls and streams, and any later ones, with
// fs.ErrClosed. Closing again does nothing.
func (c *Client) Close() error {
	c.markClosed()
	c.connecting <- struct{}{} // waits for a call that is connecting to give up
	defer func() { <-c.connecting }()
	c.mu.Lock()
	defer c.mu.Unlock()
	for conn := range c.all {
		_ = conn.inbox.Close()
	}
	c.current = nil
	clear(c.all)
	sweepStreams(c.dir)
	return nil
}

func (c *Client) use(ctx context.Context, call func(context.Context, *endpoint) error) (err error) {
	for {
		conn := c.acquire()
		if conn == nil {
			if conn, err = c.connect(ctx); err != nil {
				return err
			}
		}
		err = call(ctx, &conn.endpoint)
		again := !answered(err) && errors.Is(err, mailbox.ErrGone)
		if c.release(conn, again || errors.Is(err, mailbox.ErrPeerDied)); !again {
			return err
		}
	}
}

// acquire returns the current connection, which needs a release, or else nil.
func (c *Client) acquire() *connection {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.current != nil {
		c.current.calls++
	}
	return c.current
}

func (c *Client) release(conn *connection, serverEnded bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if serverEnded && conn == c.current {
		c.current = nil
	}
	if conn.calls--; conn.calls == 0 && conn != c.current {
		_ = conn.inbox.Close()
		delete(c.all, conn)
	}
}

// connect is acquire that waits for the service.
func (c *Client) connect(ctx context.Context) (*connection, error) {
	if c.invalid != nil {
		return nil, c.invalid
	}
	waiting, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.open, cancel)()
	conn, err := c.connectInTurn(waiting)
	if err != nil && c.open.Err() != nil {
		err = fs.ErrClosed
	}
	return conn, err
}

func (c *Client) connectInTurn(ctx context.Context) (*connection, error) {
	select {
	case c.connecting <- struct{}{}:
		defer func() { <-c.connecting }()
	case <-ctx.Done():
		return nil, awaiting(ctx.Err())
	}
	if err := c.open.Err(); err != nil {
		return nil, err
	}
	if conn := c.acquire(); conn != nil {
		return conn, nil
	}
	inbox, err := mailbox.Open[raw](ctx, c.name, mailbox.Dir(c.dir), mailbox.Perm(c.perm))
	if err != nil {
		return nil, awaiting(cause(err))
	}
	conn := &connection{c.endpointOf(inbox), 1}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.current, c.all[conn] = conn, true
	return conn, nil
}

// awaiting tells a timeout for want of a service from that of a slow call.
func awaiting(err error) error {
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("%w while waiting for the service to start", err)
	}
	return err
}

// endpointOf also finds out who may use the service, because a server of another
// user must be able to open the mailboxes of its streams. If the service has ended
// already, that does not matter.
func (c *Client) endpointOf(inbox *rawMailbox) endpoint {
	e := endpoint{inbox: inbox, name: c.name, dir: c.dir, perm: names.Private}
	dir, err := sys.OpenDir(filepath.Join(c.dir, c.name), false)
	if err != nil {
		return e
	}
	defer sys.Close(dir)
	if info, err := dir.Stat(); err == nil {
		if e.perm |= info.Perm & 0o066; !info.Mine {
			e.owner = &info
		}
	}
	return e
}
