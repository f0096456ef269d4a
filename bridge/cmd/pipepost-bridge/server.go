package main

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/spf13/cobra"
)

// handshakeSeconds is how long a client has to log in. The server's own 2 seconds
// are too few for a busy machine, and a bridge takes the refusal as final.
const handshakeSeconds = 30

// writeDeadline is how long the server may take over one write to a client. Its own
// 10 seconds are too few for a large message on a slow link.
const writeDeadline = 5 * time.Minute

type serverFlags struct {
	login
	listen, store string
	cert, key     string
	sync          syncFlag
}

// A syncFlag says how often the server syncs its streams to disk. Zero means always.
type syncFlag time.Duration

func (s *syncFlag) Type() string { return "when" }

func (s *syncFlag) String() string {
	if *s == 0 {
		return "always"
	}
	return time.Duration(*s).String()
}

func (s *syncFlag) Set(text string) error {
	if strings.EqualFold(text, "always") {
		*s = 0
		return nil
	}
	interval, err := time.ParseDuration(text)
	if err != nil || interval < time.Millisecond {
		return errors.New(`give "always", or an interval of 1ms or more, such as 10s`)
	}
	*s = syncFlag(interval)
	return nil
}

func serverCommand(log *slog.Logger) *cobra.Command {
	f := serverFlags{sync: syncFlag(2 * time.Minute)}
	cmd := &cobra.Command{
		Use:   "server",
		Short: "Run a single-node NATS server with JetStream",
		Long: `Run a single-node NATS server with JetStream.

It listens on loopback unless told otherwise. With --user, clients must give the
same user and password. For a cluster, accounts or other limits, run nats-server.

By default it confirms a message before that is on disk, so a power cut can lose
the last 2 minutes of them. With --sync always it loses none, and is slower. If it
cannot write to its disk, it exits and says why.`,
		Args: cobra.NoArgs,
		RunE: runE(func(cmd *cobra.Command, _ []string) error {
			opts, err := f.options()
			if err != nil {
				return err
			}
			return serve(cmd.Context(), log, opts)
		}),
	}
	f.defineFlags(cmd.Flags())
	cmd.Flags().StringVar(&f.listen, "listen", "127.0.0.1:4222", "`host:port` to listen on; port 0 picks a free one")
	cmd.Flags().StringVar(&f.store, "store", "", "`directory` for streams; if none, pipepost-bridge in $XDG_STATE_HOME or ~/.local/state")
	cmd.Flags().Var(&f.sync, "sync", `when to sync streams to disk: "always", before each message is confirmed, or at an interval`)
	cmd.Flags().StringVar(&f.cert, "tlscert", "", "TLS server certificate `file`")
	cmd.Flags().StringVar(&f.key, "tlskey", "", "TLS private key `file`")
	return cmd
}

func (f *serverFlags) options() (*server.Options, error) {
	host, portText, err := net.SplitHostPort(f.listen)
	port, portErr := strconv.ParseUint(portText, 10, 16)
	if err != nil || portErr != nil {
		return nil, errors.New("--listen must be HOST:PORT, such as 127.0.0.1:4222")
	}
	opts := &server.Options{Host: host, Port: int(port), JetStream: true, StoreDir: f.store, NoSigs: true}
	opts.AuthTimeout, opts.TLSTimeout = handshakeSeconds, handshakeSeconds
	opts.WriteDeadline = writeDeadline
	opts.SyncAlways, opts.SyncInterval = f.sync == 0, time.Duration(f.sync)
	if port == 0 {
		opts.Port = server.RANDOM_PORT
	}
	if f.password != "" {
		opts.Username, opts.Password = f.user, f.password
	} else {
		opts.Authorization = f.user
	}
	if f.cert != "" || f.key != "" {
		if opts.TLSConfig, err = server.GenTLSConfig(&server.TLSConfigOpts{CertFile: f.cert, KeyFile: f.key}); err != nil {
			return nil, fmt.Errorf("--tlscert and --tlskey: %w", err)
		}
	}
	if f.store == "" {
		if opts.StoreDir, err = defaultStore(); err != nil {
			return nil, err
		}
	}
	return opts, f.check()
}

func defaultStore() (string, error) {
	state := os.Getenv("XDG_STATE_HOME")
	if state == "" {
		home, err := os.UserHomeDir()
		if err != nil {
			return "", fmt.Errorf("give --store: %w", err)
		}
		state = filepath.Join(home, ".local", "state")
	}
	return filepath.Join(state, "pipepost-bridge"), nil
}
