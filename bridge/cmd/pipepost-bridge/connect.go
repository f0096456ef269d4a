package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/url"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/spf13/pflag"
)

// A client holds the flags that say how to reach NATS. They are named as the nats
// command names its own.
type client struct {
	login
	servers, creds, nkey string
	cert, key, ca        string
	tlsFirst             bool
}

// A login is a user and a password, or a token.
type login struct{ user, password string }

func (l *login) defineFlags(flags *pflag.FlagSet) {
	stringFlag(flags, &l.user, "user", "", "NATS_USER", "user name, or a token if there is no password")
	stringFlag(flags, &l.password, "password", "", "NATS_PASSWORD", "password")
}

func (l login) check() error {
	if l.user == "" && l.password != "" {
		return errors.New("a password needs --user")
	}
	return nil
}

func (c *client) defineFlags(flags *pflag.FlagSet) {
	c.login.defineFlags(flags)
	stringFlag(flags, &c.servers, "server", "s", "NATS_URL", "NATS server `urls`, with commas between; if none, "+nats.DefaultURL)
	stringFlag(flags, &c.creds, "creds", "", "NATS_CREDS", "credentials `file`")
	stringFlag(flags, &c.nkey, "nkey", "", "NATS_NKEY", "NKey seed `file`")
	stringFlag(flags, &c.cert, "tlscert", "", "NATS_CERT", "TLS client certificate `file`")
	stringFlag(flags, &c.key, "tlskey", "", "NATS_KEY", "TLS private key `file`")
	stringFlag(flags, &c.ca, "tlsca", "", "NATS_CA", "TLS certificate authority `file`")
	flags.BoolVar(&c.tlsFirst, "tlsfirst", false, "begin with the TLS handshake, before the server's greeting")
}

func (c *client) security() (opts []nats.Option, err error) {
	if (c.cert == "") != (c.key == "") {
		return nil, errors.New("--tlscert and --tlskey go together")
	}
	if c.password != "" {
		opts = append(opts, nats.UserInfo(c.user, c.password))
	} else if c.user != "" {
		opts = append(opts, nats.Token(c.user))
	}
	if c.creds != "" {
		opts = append(opts, nats.UserCredentials(c.creds))
	}
	if c.nkey != "" {
		nkey, err := nats.NkeyOptionFromSeed(c.nkey)
		if err != nil {
			return nil, fmt.Errorf("--nkey: %w", err)
		}
		opts = append(opts, nkey)
	}
	if c.cert != "" {
		opts = append(opts, nats.ClientCert(c.cert, c.key))
	}
	if c.ca != "" {
		opts = append(opts, nats.RootCAs(c.ca))
	}
	if c.tlsFirst {
		opts = append(opts, nats.TLSHandshakeFirst())
	}
	return opts, c.check()
}

// hostsOf returns the part of each URL that is safe to log. It also finds a
// malformed one before nats.go does, whose error would quote it, secret and all.
func hostsOf(servers string) (string, error) {
	var hosts []string
	for text := range strings.SplitSeq(servers, ",") {
		if text = strings.TrimSpace(text); text == "" {
			continue
		} else if !strings.Contains(text, "://") {
			text = "nats://" + text
		}
		u, err := url.Parse(text)
		// An @ beyond the host means that a secret was cut short and taken for the host.
		if err != nil || u.Host == "" || strings.Contains(u.Path+u.RawQuery+u.Fragment, "@") {
			return "", fmt.Errorf("server URL %d is malformed; write nats://HOST:PORT, and percent-encode any password in it", len(hosts)+1)
		}
		hosts = append(hosts, u.Host)
	}
	if hosts == nil {
		return "", errors.New("the list of server URLs is empty")
	}
	return strings.Join(hosts, ","), nil
}

const (
	reconnectWait = 250 * time.Millisecond
	// pingInterval bounds how long a connection that broke in silence goes unnoticed.
	// A ping waits behind a message on a slow link, so a longer --timeout replaces it.
	pingInterval = 10 * time.Second
)

// connect waits for a server that cannot be reached, but not for one that refuses.
func (c *client) connect(ctx context.Context, log *slog.Logger, timeout time.Duration) (*nats.Conn, error) {
	servers := cmp.Or(c.servers, nats.DefaultURL)
	hosts, err := hostsOf(servers)
	if err != nil {
		return nil, err
	}
	opts, err := c.security()
	if err != nil {
		return nil, err
	}
	opts = append(opts,
		nats.Name("pipepost-bridge"),
		nats.MaxReconnects(-1),
		nats.ReconnectWait(reconnectWait),
		nats.PingInterval(max(pingInterval, timeout)),
		nats.FlusherTimeout(max(nats.DefaultFlusherTimeout, 3*timeout)),
		nats.NoCallbacksAfterClientClose(),
		nats.ReconnectHandler(func(nc *nats.Conn) {
			server := nc.ConnectedAddr()
			_ = nc.Flush() // until the server has the subscriptions again, it finds no service
			log.Info("connected", "server", server)
		}),
		nats.DisconnectErrHandler(func(_ *nats.Conn, err error) {
			if errors.Is(err, nats.ErrStaleConnection) {
				err = fmt.Errorf("%w (on a very slow link, raise --timeout)", err)
			}
			log.Warn("disconnected", "error", err)
		}),
		nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { log.Error("NATS error", "error", err) }),
	)
	if timeout > 0 {
		opts = append(opts, nats.Timeout(timeout))
	}
	for told := ""; ; {
		nc, err := nats.Connect(servers, opts...)
		if err == nil {
			log.Info("connected", "server", nc.ConnectedAddr())
			return nc, nil
		}
		if !unreachable(err) {
			return nil, fmt.Errorf("connect to %s: %w", hosts, err)
		}
		if err.Error() != told {
			told = err.Error()
			log.Warn("waiting for a server", "servers", hosts, "error", err)
		}
		select {
		case <-time.After(reconnectWait):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func unreachable(err error) bool {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Op == "dial" || op.Timeout()
	}
	return errors.Is(err, nats.ErrNoServers) || errors.Is(err, io.EOF)
}
