package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/spf13/cobra"
)

// handshakeSeconds is how long a client has to log in. The server's own 2 seconds
// are too few for a busy machine, and a bridge takes the refusal as final.
const handshakeSeconds = 30

type serverFlags struct {
	login
	listen, store string
	cert, key     string
}

func serverCommand(log *slog.Logger) *cobra.Command {
	var f serverFlags
	cmd := &cobra.Command{
		Use:   "server",
		Short: "Run a single-node NATS server with JetStream",
		Long: `Run a single-node NATS server with JetStream.

It listens on loopback unless told otherwise. With --user, clients must give the
same user and password. For a cluster, accounts or other limits, run nats-server.`,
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

func serve(ctx context.Context, log *slog.Logger, opts *server.Options) error {
	unlock, err := lockStore(opts.StoreDir)
	if err != nil {
		return err
	}
	defer unlock()
	s, err := server.NewServer(opts)
	if err != nil {
		return err
	}
	running, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	s.SetLogger(serverLog{log, fail}, false, false)
	s.Start()
	defer s.WaitForShutdown()
	defer s.Shutdown()
	for running.Err() == nil && !s.ReadyForConnections(100*time.Millisecond) {
	}
	if address, ok := s.Addr().(*net.TCPAddr); ok && running.Err() == nil {
		if !address.IP.IsLoopback() && opts.Username+opts.Authorization == "" {
			log.Warn("anyone who can reach this address can read and send messages; set --user and --password")
		}
		log.Info("serving", "address", address, "store", opts.StoreDir)
	}
	if <-running.Done(); ctx.Err() != nil {
		return nil
	}
	return context.Cause(running)
}

// lockStore keeps two servers from one store. They would damage each other's streams.
func lockStore(dir string) (unlock func(), err error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	f, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil {
		f.Close()
		return nil, fmt.Errorf("cannot lock the store %s; is another server using it? %w", dir, err)
	}
	return func() { f.Close() }, nil
}

// A serverLog passes the server's troubles to slog. It leaves out traces, which
// hold what clients send, and notices, which are mostly a banner.
type serverLog struct {
	log  *slog.Logger
	fail context.CancelCauseFunc
}

func (serverLog) Noticef(string, ...any) {}
func (serverLog) Debugf(string, ...any)  {}
func (serverLog) Tracef(string, ...any)  {}

func (l serverLog) Warnf(format string, v ...any)  { l.log.Warn(fmt.Sprintf(format, v...)) }
func (l serverLog) Errorf(format string, v ...any) { l.log.Error(fmt.Sprintf(format, v...)) }
func (l serverLog) Fatalf(format string, v ...any) { l.fail(fmt.Errorf(format, v...)) }
