package perpro.kieserver;

import org.springframework.context.annotation.Bean;
import org.springframework.context.annotation.Configuration;
import org.springframework.security.config.annotation.web.builders.HttpSecurity;
import org.springframework.security.config.annotation.web.configuration.EnableWebSecurity;
import org.springframework.security.config.annotation.web.configuration.WebSecurityConfigurerAdapter;
import org.springframework.security.config.http.SessionCreationPolicy;
import org.springframework.security.crypto.password.NoOpPasswordEncoder;
import org.springframework.security.crypto.password.PasswordEncoder;

/** Admits the account in {@code spring.security.user}, in place of the starter's two with well-known passwords. */
@Configuration("kieServerSecurity")
@EnableWebSecurity
public class OneAccount extends WebSecurityConfigurerAdapter {
    // By default Spring runs bcrypt on every request, which takes longer than all the rest.
    @Bean
    @SuppressWarnings("deprecation")
    static PasswordEncoder passwordEncoder() {
        return NoOpPasswordEncoder.getInstance();
    }

    @Override
    protected void configure(HttpSecurity http) throws Exception {
        http.csrf().disable();
        http.sessionManagement().sessionCreationPolicy(SessionCreationPolicy.STATELESS);
        http.authorizeRequests().antMatchers("/**/server/readycheck", "/**/server/healthcheck").permitAll()
                .anyRequest().authenticated();
        http.httpBasic().realmName("KIE Server");
    }
}
