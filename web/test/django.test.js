// Debian's Django behind `crowdcache front`. Its admin site does the logging in and the posting.

import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { heavyPicture, readLogInPostLogOut, shortenLifetime } from "./apps.js";
import { freePort, startFront } from "./front.js";
import { eventually, test } from "./rig.js";

const blog = `
import sys
import django
from django.conf import settings

settings.configure(
    SECRET_KEY="for this test", ALLOWED_HOSTS=["127.0.0.1"], ROOT_URLCONF="__main__", SITE_ID=1, STATIC_URL="/static/",
    DEFAULT_AUTO_FIELD="django.db.models.AutoField",
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "blog.db"}},
    INSTALLED_APPS=["django.contrib." + app for app in "admin auth contenttypes sessions messages staticfiles sites flatpages".split()],
    MIDDLEWARE=["django." + name for name in """middleware.gzip.GZipMiddleware middleware.security.SecurityMiddleware
        contrib.sessions.middleware.SessionMiddleware middleware.common.CommonMiddleware middleware.csrf.CsrfViewMiddleware
        contrib.auth.middleware.AuthenticationMiddleware contrib.messages.middleware.MessageMiddleware""".split()],
    TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates", "APP_DIRS": True, "OPTIONS": {"context_processors": [
        "django.template.context_processors.request", "django.contrib.auth.context_processors.auth",
        "django.contrib.messages.context_processors.messages"]}}],
)
django.setup()

from django.contrib import admin
from django.contrib.auth.models import User
from django.contrib.flatpages.models import FlatPage
from django.core.management import call_command
from django.http import HttpResponse
from django.urls import path
from django.views.static import serve

def home(request):
    greeting = f"Signed in as {request.user}" if request.user.is_authenticated else "Welcome"
    posts = "".join(f"<li>{post.title}" for post in FlatPage.objects.all())
    return HttpResponse(f'<!doctype html><title>Blog</title><p>{greeting}<img alt="" src="/hero.svg"><ul>{posts}</ul>')

urlpatterns = [path("", home), path("admin/", admin.site.urls), path("hero.svg", serve, {"path": "hero.svg", "document_root": "."})]
call_command("migrate", verbosity=0)
User.objects.create_superuser("ann", password="a test's password")
call_command("runserver", sys.argv[1], use_reloader=False, insecure_serving=True)
`;

test("Django works behind a front in a surge, and a stranger sees nothing of its member", async (rig) => {
  writeFileSync(join(rig.folder, "blog.py"), blog);
  writeFileSync(join(rig.folder, "hero.svg"), heavyPicture());
  const address = `127.0.0.1:${await freePort()}`;
  rig.spawn("/usr/bin/python3", ["blog.py", address], { cwd: rig.folder });
  await eventually("Django serves", () => fetch(`http://${address}`).catch(() => {}));
  const front = await startFront(rig, `http://${address}`, { surge: "always", edit: shortenLifetime });

  await readLogInPostLogOut(rig, front, {
    privateMark: /Signed in as|sessionid/,
    async logIn(tab) {
      await tab.goto(`${front.url}/admin/`);
      await tab.fill("#id_username", "ann");
      await tab.fill("#id_password", "a test's password");
      await tab.click("[type=submit]");
      await tab.waitForSelector("#user-tools");
    },
    async post(tab, title) {
      await tab.goto(`${front.url}/admin/flatpages/flatpage/add/`);
      await tab.fill("#id_url", "/post/");
      await tab.fill("#id_title", title);
      await tab.selectOption("#id_sites", "1");
      await tab.click("[name=_save]");
      await tab.waitForSelector(".messagelist .success");
    },
    async logOut(tab) {
      await tab.goto(`${front.url}/admin/`);
      await tab.click("#user-tools >> text=Log out");
      await tab.waitForSelector("text=Log in again");
    },
  });
});
