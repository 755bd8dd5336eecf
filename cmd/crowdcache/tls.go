package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"golang.org/x/crypto/acme"
	"golang.org/x/crypto/acme/autocert"
)

// tlsFlags give a certificate to --web, and with --upstream to --gateway.
type tlsFlags struct {
	TLSCert   string `group:"TLS" name:"tls-cert" placeholder:"FILE" help:"Serve browsers over TLS with this PEM certificate chain. It is read again every minute."`
	TLSKey    string `group:"TLS" name:"tls-key" placeholder:"FILE" help:"The private key of --tls-cert."`
	ACME      string `group:"TLS" name:"acme" placeholder:"DOMAIN" help:"Serve browsers over TLS with a certificate obtained for this domain, agreeing to the CA's terms. The CA must reach this machine on port 443."`
	ACMEEmail string `group:"TLS" name:"acme-email" placeholder:"ADDRESS" help:"Where the CA may write about that certificate."`
	ACMECA    string `group:"TLS" name:"acme-ca" placeholder:"URL" help:"The CA's ACME directory. The default is Let's Encrypt."`
}

func (f *tlsFlags) hasTLS() bool { return f.TLSCert != "" || f.ACME != "" }

func (f *tlsFlags) validateTLS() error {
	if _, err := parseURL(f.ACMECA); f.ACMECA != "" && err != nil {
		return fmt.Errorf("--acme-ca: %w", err)
	}
	switch {
	case (f.TLSCert == "") != (f.TLSKey == ""):
		return errors.New("--tls-cert and --tls-key go together; give both")
	case f.TLSCert != "" && f.ACME != "":
		return errors.New("--tls-cert and --acme each give a certificate; keep one")
	case f.ACME == "" && f.ACMEEmail+f.ACMECA != "":
		return errors.New("--acme-email and --acme-ca need --acme; add the domain")
	case strings.ContainsAny(f.ACME, ":/*, "):
		return fmt.Errorf("--acme: %q is not a domain; write a bare domain such as n1.example.com", f.ACME)
	}
	return nil
}

// certificates are a peer's. With no TLS, config is nil.
type certificates struct {
	config *tls.Config
	acme   *autocert.Manager // if that is where they come from
}

func (f *tlsFlags) certificates(data string, log *slog.Logger) (certificates, error) {
	switch {
	case f.ACME != "":
		manager := &autocert.Manager{
			Prompt:     autocert.AcceptTOS,
			HostPolicy: autocert.HostWhitelist(f.ACME),
			Email:      f.ACMEEmail,
			Cache:      autocert.DirCache(filepath.Join(data, "acme")),
			Client:     &acme.Client{DirectoryURL: cmp.Or(f.ACMECA, autocert.DefaultACMEDirectory)},
		}
		config := manager.TLSConfig()
		config.GetCertificate = func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			certificate, err := manager.GetCertificate(hello)
			if err != nil && strings.EqualFold(hello.ServerName, f.ACME) {
				log.Warn("cannot obtain a certificate", "domain", f.ACME, "error", err)
			}
			return certificate, err
		}
		return certificates{config: config, acme: manager}, nil
	case f.TLSCert != "":
		files := &certificateFiles{chain: f.TLSCert, key: f.TLSKey, log: log}
		if err := files.load(); err != nil {
			return certificates{}, fmt.Errorf("--tls-cert, --tls-key: %w; name a PEM certificate chain and its key", err)
		}
		return certificates{config: &tls.Config{GetCertificate: files.get, NextProtos: []string{"h2", "http/1.1"}}}, nil
	}
	return certificates{}, nil
}

// check gets the certificate that a browser would for a host, and logs what it would object to.
func (c certificates) check(ctx context.Context, host string, log *slog.Logger) {
	if c.acme != nil {
		log.Info("getting a certificate, unless the data folder has one", "domain", host)
	}
	certificate, err := c.get(ctx, host)
	switch {
	case ctx.Err() != nil:
	case err != nil:
		log.Error("there is no certificate, so browsers cannot connect; check that the domain's DNS records point to this "+
			"machine and that port 443 is open, or give --tls-cert and --tls-key", "domain", host, "error", err)
	case certificate.Leaf.VerifyHostname(host) != nil:
		log.Error("the certificate is for another name, so browsers will refuse it; give --tls-cert one for this site",
			"site", host, "certificate", strings.Join(certificate.Leaf.DNSNames, ", "))
	case time.Now().After(certificate.Leaf.NotAfter):
		log.Error("the certificate has expired, so browsers will refuse it; renew it", "expired", certificate.Leaf.NotAfter)
	default:
		log.Info("the certificate is in order", "until", certificate.Leaf.NotAfter.Format(time.DateOnly))
	}
}

func (c certificates) get(ctx context.Context, host string) (*tls.Certificate, error) {
	// autocert orders the kind of key that the client takes, and browsers take ECDSA.
	hello := &tls.ClientHelloInfo{ServerName: host, CipherSuites: []uint16{tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256}}
	var certificate *tls.Certificate
	done := make(chan error, 1)
	go func() { // autocert cannot be interrupted, so this may outlive a command that is stopping.
		var err error
		certificate, err = c.config.GetCertificate(hello)
		done <- err
	}()
	select {
	case err := <-done:
		return certificate, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// certificateFiles follows a certificate that something else renews. It is safe
// for concurrent use once loaded.
type certificateFiles struct {
	chain, key string
	log        *slog.Logger

	mu      sync.Mutex
	current *tls.Certificate
	read    time.Time
}

func (c *certificateFiles) load() error {
	c.read = time.Now()
	certificate, err := tls.LoadX509KeyPair(c.chain, c.key)
	if err == nil {
		c.current = &certificate
	}
	return err
}

func (c *certificateFiles) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.read) > time.Minute {
		if err := c.load(); err != nil {
			c.log.Warn("keeping the old certificate", "error", err)
		}
	}
	return c.current, nil
}
