package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"math/big"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nkeys"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pipepost/pipepost/internal/proctest"
)

// Every secret in these tests has this in it.
const secret = "s3cr3t"

// proxyWith returns the arguments of a bridge that needs nothing but a connection.
func proxyWith(t *testing.T, env []string, flags ...string) []string {
	return append(append(env, "proxy", "svc", "far", "--dir", t.TempDir(), "--timeout", "30s"), flags...)
}

func admitted(t *testing.T, env []string, flags ...string) {
	t.Helper()
	p := start(t, proxyWith(t, env, flags...)...)
	p.logged("proxying")
	p.terminate().Wait()
	assert.NotContains(t, p.String(), secret)
}

func refused(t *testing.T, why string, flags ...string) {
	t.Helper()
	status, output := finish(t, proxyWith(t, nil, flags...)...)
	assert.NotZero(t, status)
	assert.Contains(t, output, why)
	assert.NotContains(t, output, secret)
}

func save(t *testing.T, contents []byte) string {
	path := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(path, contents, 0o600))
	return path
}

func TestPasswordsWorkAndAreNeverLogged(t *testing.T) {
	t.Parallel()
	n := startNode(t, "--user", "ops", "--password", secret)
	admitted(t, nil, "-s", n.address, "--user", "ops", "--password", secret)
	admitted(t, []string{"NATS_URL=" + n.address, "NATS_USER=ops", "NATS_PASSWORD=" + secret})
	admitted(t, []string{"NATS_URL=%", "NATS_PASSWORD=wrong"}, "-s", n.address, "--user", "ops", "--password", secret)
	refused(t, "Authorization Violation", "-s", n.address)
	refused(t, "Authorization Violation", "-s", "nats://ops:wrong-"+secret+"@"+n.address)
	refused(t, "needs --user", "-s", n.address, "--password", secret)
	refused(t, "unknown flag", "-s", n.address, "-p"+secret)
	for _, userinfo := range []string{"ops:" + secret + "%zz", "ops:" + secret + " x", "ops:" + secret + "/x", secret + "#x", "ops:" + secret + ",x"} {
		refused(t, "malformed", "-s", "nats://"+userinfo+"@"+n.address)
	}
	_, help := finish(t, "NATS_PASSWORD="+secret, "NATS_URL=nats://"+secret+"@"+n.address, "export", "--help")
	assert.Contains(t, help, "$NATS_PASSWORD")
	assert.NotContains(t, help, secret)
	assert.NotContains(t, n.String(), secret)
}

func TestATokenIsNeverLoggedAcrossAReconnection(t *testing.T) {
	t.Parallel()
	n := startNode(t, "--user", secret)
	admitted(t, nil, "-s", n.address, "--user", secret)
	p := start(t, proxyWith(t, nil, "-s", "nats://"+secret+"@"+n.address)...)
	p.logged("proxying")
	n.Kill()
	n.start(t, "--user", secret)
	p.logged("disconnected.*msg=connected")
	n.Kill()
	n.start(t, "--user", "another")
	p.logged("msg=failed.*(?i:authorization violation)")
	assert.NotContains(t, p.String()+n.String(), secret)
}

func TestNKeyFile(t *testing.T) {
	t.Parallel()
	user := proctest.Must(nkeys.CreateUser())
	s := runServer(t, &server.Options{Nkeys: []*server.NkeyUser{{Nkey: proctest.Must(user.PublicKey())}}})
	admitted(t, nil, "-s", s.ClientURL(), "--nkey", save(t, proctest.Must(user.Seed())))
	refused(t, "--nkey", "-s", s.ClientURL(), "--nkey", save(t, []byte(secret)))
	refused(t, "Authorization Violation", "-s", s.ClientURL())
}

func TestCredentialsFile(t *testing.T) {
	t.Parallel()
	public := func(k nkeys.KeyPair) string { return proctest.Must(k.PublicKey()) }
	operator, account, user := proctest.Must(nkeys.CreateOperator()), proctest.Must(nkeys.CreateAccount()), proctest.Must(nkeys.CreateUser())
	accounts := new(server.MemAccResolver)
	require.NoError(t, accounts.Store(public(account), proctest.Must(jwt.NewAccountClaims(public(account)).Encode(operator))))
	s := runServer(t, &server.Options{TrustedKeys: []string{public(operator)}, AccountResolver: accounts})
	creds := proctest.Must(jwt.FormatUserConfig(proctest.Must(jwt.NewUserClaims(public(user)).Encode(account)), proctest.Must(user.Seed())))

	admitted(t, []string{"NATS_CREDS=" + save(t, creds)}, "-s", s.ClientURL())
	refused(t, "nkey", "-s", s.ClientURL(), "--creds", save(t, []byte(secret)))
	refused(t, "Authorization Violation", "-s", s.ClientURL())
}

// selfSigned returns the files of a certificate that is its own authority, and
// suits both a server and a client.
func selfSigned(t *testing.T) (cert, key string) {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	require.NoError(t, err)
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour),
		IPAddresses: []net.IP{net.ParseIP(host)}, IsCA: true, BasicConstraintsValid: true,
	}
	der := proctest.Must(x509.CreateCertificate(rand.Reader, template, template, public, private))
	return save(t, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})),
		save(t, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: proctest.Must(x509.MarshalPKCS8PrivateKey(private))}))
}

func TestTLSFiles(t *testing.T) {
	t.Parallel()
	cert, key := selfSigned(t)
	n := startNode(t, "--tlscert", cert, "--tlskey", key)
	admitted(t, nil, "-s", n.address, "--tlsca", cert)
	refused(t, "unknown authority", "-s", n.address)

	mutual := proctest.Must(server.GenTLSConfig(&server.TLSConfigOpts{CertFile: cert, KeyFile: key, CaFile: cert, Verify: true}))
	s := runServer(t, &server.Options{TLSConfig: mutual, TLSHandshakeFirst: true})
	admitted(t, []string{"NATS_CERT=" + cert, "NATS_KEY=" + key, "NATS_CA=" + cert}, "-s", s.ClientURL(), "--tlsfirst")
}
